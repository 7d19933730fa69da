"""A template in three dimensions, for a population that is described by its luminosities."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np

from .. import guards, machine
from ..types import Numbers
from .bins import Bins, lattice
from .maps import SkyMap, bins_of
from .masks import used_bins
from .template import Template
from .units import in_unit

DISTANCES = (0.1, 50.0)  # kpc
SHELL = 0.05  # the depth of a shell, in ln(distance)
_CM = 3.0856775814913673e21  # in a kpc
_LAYER = 14  # shells that a simulation takes together: a factor of two in distance
# The pixels with the most sources are surveyed again, at so many places and depths in each cell.
_FULLEST, _PLACES, _DEPTHS = 4000, 5, 4
_CHUNK = 2**21  # points at a time, to bound the memory


def dilution(distance: np.ndarray) -> np.ndarray:
    """1 / 4πd² in cm⁻², for distances in kpc."""
    return 1 / (4 * np.pi * (distance * _CM) ** 2)


class Volume(Template):
    """Where the sources are, in direction and in distance.

    A population with this template has a luminosity function dN/dL in place of dN/dF. A source at
    the distance d has the flux L / 4πd², so L is in the unit of flux times cm².

    Args:
        density: ``function(x, y, distance)``, in sources per kpc³, of a direction in degrees in
            the bins' frame and a distance in kpc. Its arguments broadcast against each other.
        bins: the template's extent on the sky. Sources are uniform within each of its pixels, and
            within each shell, which is 5% deep.
        normalize: scale it to sum to one, so that N refers to that extent and those distances. If
            false, N is per unit of the density as given.
        distances: the nearest and the farthest, in kpc or as quantities.
        mask: true where excluded. With one, N is that of the sources in the other bins.

    Example:
        >>> volume = cpg.Volume(lambda x, y, d: 1.0, cpg.FlatBins(4, 1.0), distances=(1, 2))
        >>> print(f"{volume.total:.1f}")
        1.0
    """

    def __init__(
        self,
        density: Callable[[np.ndarray, np.ndarray, np.ndarray], Numbers],
        bins: Bins | SkyMap,
        normalize: bool = True,
        *,
        distances: Numbers = DISTANCES,
        mask: Numbers | None = None,
    ) -> None:
        ends = guards.positive("distances", in_unit("distances", distances, "kpc"))
        if ends.shape != (2,) or not ends[0] < ends[1] <= 1e4 * ends[0]:
            raise ValueError(
                "distances must be the nearest and the farthest, within a factor of 10,000"
            )
        whole = bins_of(bins)
        (self.bins, owner), self._function = whole.as_pixels, None
        n_shells = int(np.ceil(np.log(ends[1] / ends[0]) / SHELL - 1e-9))
        machine.require_memory(8 * owner.size * n_shells, "This volume", "Use larger pixels.")
        self.edges = np.geomspace(ends[0], ends[1], n_shells + 1)
        self.cells = np.zeros((owner.size, n_shells), np.float32)
        lit = np.flatnonzero((owner >= 0) & np.isfinite(self.bins.center_points[0]))
        scale = self._surveyed(density, lit, 1, 1)
        fullest = lit[np.argsort(-self.cells[lit].sum(axis=1), kind="stable")[:_FULLEST]]
        self._surveyed(density, fullest, _PLACES, _DEPTHS, scale)
        mass = self.cells.sum(axis=1, dtype=float)
        counted = mass[lit] @ (
            np.ones(lit.size) if mask is None else used_bins(whole, mask)[owner[lit]]
        )
        if not counted > 0:
            raise ValueError("the density is zero in every unmasked bin, at those distances")
        self.cells *= 1 / counted if normalize or mask is not None else scale
        self.mass = self.cells.sum(axis=1, dtype=float)
        self._cumulative = np.cumsum(self.mass)

    def _surveyed(
        self,
        density: Callable[..., Numbers],
        pixels: np.ndarray,
        places: int,
        depths: int,
        scale: float = 0.0,
    ) -> float:
        """Fill in these pixels' cells, in units of a ``scale`` that is chosen if none is given."""
        (u, v), steps = lattice(places), np.diff(np.log(self.edges[:2])) / depths
        distance = (self.edges[:-1, None] * np.exp(steps * (np.arange(depths) + 0.5))).ravel()
        cones = self.bins.areas.ravel() * np.radians(1.0) ** 2
        found = np.zeros((pixels.size, len(self.edges) - 1))
        for part in np.array_split(
            np.arange(pixels.size), pixels.size * u.size * distance.size // _CHUNK + 1
        ):
            x, y = self.bins.space.coordinates(self.bins.place(pixels[part, None], u, v))
            values = guards.as_floats("the density", density(x[..., None], y[..., None], distance))
            values = np.where(np.isfinite(x)[..., None], values + 0 * distance, 0.0)
            guards.non_negative("the density", values, "point")
            by_cell = (values.mean(axis=1) * distance**3 * steps).reshape(part.size, -1, depths)
            found[part] = by_cell.sum(axis=2) * cones[pixels[part], None]
        scale = scale or float(found.sum()) or 1.0
        self.cells[pixels] = found / scale
        return scale

    def __repr__(self) -> str:
        return f"Volume(on {self.bins}, from {self.edges[0]:g} to {self.edges[-1]:g} kpc)"

    @property
    def dilutions(self) -> np.ndarray:
        """The mean flux per unit luminosity in each shell.

        :meta private:
        """
        return dilution(np.sqrt(np.diff(self.edges**3) / (3 * np.diff(self.edges))))

    def _with_mass(self, mass: np.ndarray) -> Template:
        new = object.__new__(Template)
        new.bins, new._function, new.mass, new._cumulative = self.bins, None, mass, np.cumsum(mass)
        return new

    @cached_property
    def light(self) -> tuple[Template, float]:
        """How its flux lies on the sky, and the whole of that per unit luminosity.

        :meta private:
        """
        flux = np.einsum("ps,s->p", self.cells, self.dilutions) * (self.mass > 0)
        return self._with_mass(flux / flux.sum()), float(flux.sum())

    def only(self, cells: np.ndarray) -> "Volume":
        new = cast(Volume, super().only(cells))
        vars(new).pop("light", None)
        return new

    def layers(self) -> list[tuple[Template, slice]]:
        """The template of each range of shells that has any sources.

        :meta private:
        """
        ranges = (slice(start, start + _LAYER) for start in range(0, len(self.edges) - 1, _LAYER))
        masses = (
            (self.cells[:, own].sum(axis=1, dtype=float) * (self.mass > 0), own) for own in ranges
        )
        return [(self._with_mass(mass), own) for mass, own in masses if mass.any()]

    def draw_distances(
        self, rng: np.random.Generator, points: np.ndarray, shells: slice
    ) -> np.ndarray:
        """In kpc, for sources in these directions and within these shells.

        :meta private:
        """
        below = np.cumsum(self.cells[self.bins.locate_points(points), shells], axis=1, dtype=float)
        u, v = rng.random((2, len(below)))
        shell = shells.start + np.sum(below < u[:, None] * below[:, -1:], axis=1)
        return np.cbrt((1 - v) * self.edges[shell] ** 3 + v * self.edges[shell + 1] ** 3)
