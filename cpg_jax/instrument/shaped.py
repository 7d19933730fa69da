"""PSFs without circular symmetry: an image, and a user's function."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import map_coordinates

from .. import guards
from ..sky.noise import without_negative_noise
from ..sky.units import angle
from ..types import Numbers
from .psf import PSF, Offsets, Rule, spiral

_ROUND = 0.01  # the largest harmonic in bearing; the fourth is left out, as pixels are square
_FINEST = (
    256  # a small image's pixels are split up to this many a side, so that a rule is not lumpy
)
_RINGS, _BEARINGS, _SOURCES = 160, 24, 8  # at which a user's density is surveyed
_HEADROOM = 1.3  # over the surveyed density, so that rejection seldom has to start again


def hilbert_index(column: np.ndarray, row: np.ndarray, bits: int) -> np.ndarray:
    """The distance along a Hilbert curve through a grid of side 2^bits."""
    index = np.zeros_like(column)
    for bit in reversed(range(bits)):
        right, up = column >> bit & 1, row >> bit & 1
        index += (3 * right ^ up) << 2 * bit
        flip = (1 << bits) - 1 & -(right & ~up & 1)
        column, row = np.where(up, column, row ^ flip), np.where(up, row, column ^ flip)
    return index


class ImagePSF(PSF):
    """An image of a point source, centred on the middle of the array.

    Args:
        image: each pixel's share of the photons, in any normalisation, with x growing along
            columns and y along rows. Photons are uniform within a pixel.
        pixel_size: a pixel's side, in degrees.
    """

    def __init__(self, image: Numbers, pixel_size: Numbers) -> None:
        image = without_negative_noise(guards.as_floats("image", image))
        image = guards.non_negative("image", image, "pixel")
        if image.ndim != 2 or not image.any():
            raise ValueError(f"image must be 2-D and not all zero; it has shape {image.shape}")
        self.image = image / image.sum()
        self.pixel_size = angle("pixel_size", pixel_size, positive=True)

        # Equal steps along a space-filling curve give points that are even in two dimensions.
        split = max(_FINEST // max(image.shape), 1)
        fine = np.kron(self.image, np.ones((split, split))) / split**2
        row, column = np.nonzero(fine)
        order = np.argsort(hilbert_index(column, row, max(fine.shape).bit_length()))
        row, column = row[order], column[order]
        self._shares = fine[row, column]
        self._dx, self._dy = self._offsets(column + 0.5, row + 0.5, split)

    def _offsets(self, column: np.ndarray, row: np.ndarray, split: int = 1) -> Offsets:
        """Degrees from the source, for places counted from the corner in 1 / ``split`` pixels."""
        rows, columns = split * np.array(self.image.shape)
        return (
            (column - columns / 2) * self.pixel_size / split,
            (row - rows / 2) * self.pixel_size / split,
        )

    def containment(self, fraction: float) -> float:
        """The radius in degrees that holds ``fraction`` of the photons.

        Args:
            fraction: of the photons, between 0 and 1.
        """
        radii = np.hypot(self._dx, self._dy)
        order = np.argsort(radii)
        return float(np.interp(fraction, np.cumsum(self._shares[order]), radii[order]))

    @property
    def is_round(self) -> bool:
        """Whether turning it would change nothing, so that it suits any frame and any roll."""
        bearings = np.sign(self._dx + 1j * self._dy)  # of unit length
        return all(abs(self._shares @ bearings**order) < _ROUND for order in (1, 2, 3))

    def quadrature(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        effort = self._shares**0.7  # faint wings get more points than their share
        steps = (np.arange(n) + turns[:, None]) / n
        cell = np.searchsorted(np.cumsum(effort)[:-1], steps * effort.sum())
        weights = (self._shares / effort)[cell]
        return self._dx[cell], self._dy[cell], weights / weights.sum(axis=1, keepdims=True)

    def draw(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        pixel = rng.choice(self.image.size, x.size, p=self.image.ravel())
        row, column = np.divmod(pixel, self.image.shape[1])
        u, v = rng.random((2, x.size))
        return self._offsets(column + u, row + v)


class MappedPSF(ImagePSF):
    """An image whose pixels are turned, skewed or oblong.

    ``corners``, of shape (2, rows + 1, columns + 1), are their offsets in degrees along x and y.
    """

    def __init__(self, image: np.ndarray, corners: np.ndarray) -> None:
        self._corners = corners
        steps = [np.diff(corners, axis=axis).mean(axis=(1, 2)) for axis in (1, 2)]
        super().__init__(image, np.sqrt(abs(np.linalg.det(steps))))

    def _offsets(self, column: np.ndarray, row: np.ndarray, split: int = 1) -> Offsets:
        places = np.array([row, column]) / split
        dx, dy = (map_coordinates(a, places, order=1, mode="nearest") for a in self._corners)
        return dx, dy


class FunctionPSF(PSF):
    """A PSF written by the user, as a density, a sampler or both.

    Args:
        radius: in degrees; no photon lands farther than this from its source.
        density: ``density(dx, dy, x, y)``, proportional to the probability per solid angle of an
            offset (dx, dy) for a source at (x, y). The NumPy arrays broadcast.
        sample: ``sample(rng, x, y)`` returns ``(dx, dy)``, one offset for each source. With this
            alone, responses are built by the paper's Algorithm 1.
    """

    def __init__(
        self,
        radius: Numbers,
        density: Callable[..., Numbers] | None = None,
        sample: Callable[..., tuple[Numbers, Numbers]] | None = None,
    ) -> None:
        if density is None and sample is None:
            raise ValueError("give density, sample or both")
        self.radius = angle("radius", radius, positive=True)
        self.density, self.sample, self.has_density = density, sample, density is not None
        self._edges = np.append(0, np.geomspace(1e-3, 1, _RINGS)) * self.radius

    def containment(self, fraction: float) -> float:
        """``radius`` for nearly all the photons; for fewer, a guess at a source at (0, 0).

        Args:
            fraction: of the photons, between 0 and 1.
        """
        if fraction > 0.9:
            return self.radius
        offsets = self.draw(np.random.default_rng(0), np.zeros(4000), np.zeros(4000))
        return float(np.quantile(np.hypot(*offsets), fraction))

    def _evaluate(self, dx: np.ndarray, dy: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        assert self.density is not None
        values = guards.non_negative("the PSF's density", self.density(dx, dy, x, y))
        return np.broadcast_to(values, np.broadcast_shapes(dx.shape, x.shape))

    def _survey(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The density for a few of the sources: shape (sources, ring edges, bearings)."""
        some = np.unique(np.linspace(0, x.size - 1, _SOURCES).astype(int))
        ring = self._edges[:, None] * np.exp(2j * np.pi * np.arange(_BEARINGS) / _BEARINGS)
        values = self._evaluate(ring.real, ring.imag, x[some, None, None], y[some, None, None])
        if not values.any(axis=(1, 2)).all():
            raise ValueError("the PSF's density is zero everywhere within its radius")
        return values

    def quadrature(self, x: np.ndarray, y: np.ndarray, turns: np.ndarray, n: int) -> Rule:
        profile = np.sqrt(self._survey(x, y).mean(axis=(0, 2)))
        effort = (profile[1:] + profile[:-1] + 1e-4 * profile.max()) * np.diff(self._edges**2)
        enclosed = np.append(0, np.cumsum(effort)) / effort.sum()
        squares = np.interp(np.linspace(0, 1, n + 1), enclosed, self._edges**2)  # n rings
        dx, dy = spiral(np.sqrt((squares[1:] + squares[:-1]) / 2), turns)
        weights = self._evaluate(dx, dy, x[:, None], y[:, None]) * np.diff(squares)
        return dx, dy, weights / weights.sum(axis=1, keepdims=True)

    def draw(self, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> Offsets:
        if self.sample is not None:
            dx, dy = (guards.as_floats("sample", a) for a in self.sample(rng, x, y))
            if not dx.shape == dy.shape == x.shape:
                raise ValueError(f"sample must return two arrays of shape {x.shape}")
            return dx, dy
        # Rejection under a ceiling for each ring; if that proves too low, raise it and restart.
        peak = self._survey(x, y).max(axis=(0, 2))
        ceiling = _HEADROOM * np.maximum(peak[1:], peak[:-1]) + 1e-6 * peak.max()
        dx, dy, waiting = np.zeros(x.size), np.zeros(x.size), np.arange(x.size)
        while waiting.size:
            mass = ceiling * np.diff(self._edges**2)
            ring = rng.choice(mass.size, waiting.size, p=mass / mass.sum())
            radius = np.sqrt(rng.uniform(self._edges[ring] ** 2, self._edges[ring + 1] ** 2))
            bearing = rng.uniform(0, 2 * np.pi, waiting.size)
            dx[waiting], dy[waiting] = radius * np.cos(bearing), radius * np.sin(bearing)
            height = self._evaluate(dx[waiting], dy[waiting], x[waiting], y[waiting])
            if (over := height > ceiling[ring]).any():
                np.maximum.at(ceiling, ring[over], 2 * height[over])
                waiting = np.arange(x.size)
            else:
                waiting = waiting[rng.random(waiting.size) * ceiling[ring] >= height]
        return dx, dy
