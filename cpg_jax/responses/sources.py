"""Source positions and weights that integrate over a template."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..instrument.psf import PSF
from ..sky.bins import Bins, lattice
from ..sky.template import Template

REACH = 1 - 1e-4  # sources farther away than this containment radius are left out
_LEAST_WORK = 2.5e7  # PSF points in all; small images get more sources for it
_FEWEST_POINTS, _POINTS_PER_BIN = 256, 150  # of the PSF; the latter for each bin in its core's area
# Sources lie this share of the PSF's half-power radius apart, but no more than this many in a bin.
_SPACING, _MOST_PER_BIN = 0.4, 370
_THINNING = {0.999: 64, 0.99: 8}  # fewer sources, past these containment radii from the image
_MOST_SOURCES = 2e6  # in one pixel of a template, or shared out by mass
_SLACK = 1.15  # a lattice may have this many times too few points, as the next is 1.6 times larger
_BATCH = 2**18  # PSF points, to bound the memory


@dataclass(frozen=True)
class Batch:
    """``per_pixel`` sources in each of some of a template's pixels."""

    template: Template
    pixels: np.ndarray
    per_pixel: int

    def nodes(self, rng: np.random.Generator | None = None) -> tuple[np.ndarray, ...]:
        """Positions (on a lattice, or random), weights, and a turn of the PSF's rule for each."""
        points, weights, turns = self.every_node(rng)
        kept = weights > 0
        return points[:, kept], weights[kept], turns[kept]

    def every_node(self, rng: np.random.Generator | None = None) -> tuple[np.ndarray, ...]:
        """The same in the shape (pixels, ``per_pixel``), with those that have no weight."""
        u, v = (
            lattice(self.per_pixel)
            if rng is None
            else rng.random((2, self.pixels.size, self.per_pixel))
        )
        points = self.template.bins.place(self.pixels[:, None], u, v)
        density = self.template.density(points)
        total = density.sum(axis=1, keepdims=True)
        weights = self.template.mass[self.pixels, None] * density / np.where(total > 0, total, 1)
        # Every pixel uses the same turns, so a uniform template gives an even mean count.
        turns = np.broadcast_to((np.arange(self.per_pixel) * np.sqrt(2) + 0.5) % 1, weights.shape)
        return points, weights, turns


def psf_points(psf: PSF, bins: Bins, used: np.ndarray, accuracy: float) -> int:
    """Enough quadrature points that each bin under the PSF's core holds some tens of them."""
    half = psf.containment(0.5)
    if half == 0 and psf.containment(REACH) == 0:
        return 1
    return int(
        accuracy * max(_FEWEST_POINTS, _POINTS_PER_BIN * np.pi * half**2 / _bin_area(bins, used))
    )


def is_concentrated(template: Template, bins: Bins, used: np.ndarray) -> bool:
    """Whether the template, in effect, covers under a third of the bins' area."""
    density = template.mass / np.maximum(template.bins.areas.reshape(-1), 1e-300)
    return 3 * template.total**2 / (density @ template.mass) < bins.areas.reshape(-1)[used].sum()


def _bin_area(bins: Bins, used: np.ndarray) -> float:
    areas = bins.areas.reshape(-1)[used]
    return float(np.quantile(areas[areas > 0], 0.1))


def cells_in_reach(
    template: Template, reach: float, bins: Bins, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The template's cells with sources within ``reach`` of the used bins, and their least gaps."""
    bins.require_frame("the template", template.bins)
    pixels, owner = bins.as_pixels
    targets = np.flatnonzero((owner >= 0) & used[owner])
    cells = np.flatnonzero(template.mass)
    _, distance = pixels.nearest(template.bins.center_points[:, cells], targets)
    margin = pixels.radii(targets[:: targets.size // 20_000 + 1]).max()
    near = distance <= reach + margin + 10 * np.sqrt(template.bins.areas.max())  # a cheap first cut
    cells = cells[near]
    gap = distance[near] - margin - template.bins.radii(cells)
    return cells[gap <= reach], gap[gap <= reach]


def source_batches(
    template: Template,
    psfs: Sequence[PSF],
    bins: Bins,
    used: np.ndarray,
    n_points: int,
    accuracy: float,
) -> list[Batch]:
    """Sources that resolve the PSFs and the bins, and thin out where only wings reach the image."""

    def widest(fraction: float) -> float:
        return max(psf.containment(fraction) for psf in psfs)

    cells, gap = cells_in_reach(template, widest(REACH), bins, used)
    if cells.size == 0:
        return []

    area = _bin_area(bins, used)
    sharpest = min(psf.containment(0.5) for psf in psfs)
    spacing_squared = max((_SPACING * sharpest) ** 2, area / _MOST_PER_BIN)
    by_area = template.bins.areas.reshape(-1)[cells] / spacing_squared
    is_past = [gap > widest(fraction) for fraction in _THINNING]
    thinning = np.select(is_past, list(_THINNING.values()), 1)
    mass = template.mass[cells] / thinning
    by_mass = min(_LEAST_WORK * accuracy / n_points, _MOST_SOURCES) * mass / mass.sum()
    wanted = np.minimum(accuracy * np.maximum(by_area / thinning, by_mass), _MOST_SOURCES)
    return list(_batches(template, cells, wanted, n_points))


def _batches(
    template: Template, cells: np.ndarray, wanted: np.ndarray, n_points: int
) -> Iterator[Batch]:
    size = 0
    while cells.size:
        size = lattice(size + 1)[0].size
        done = wanted <= _SLACK * size
        step = max(_BATCH // (size * n_points), 1)
        members = cells[done]
        yield from (
            Batch(template, members[i : i + step], size) for i in range(0, members.size, step)
        )
        cells, wanted = cells[~done], wanted[~done]
