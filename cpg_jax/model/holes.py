"""Whether the holes in a mask are sources that were detected in the image itself.

Such a mask takes away upward fluctuations along with the sources. What is left is then not even a
fair sample of the sources that were missed, but at fluxes far below the limit of detection.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.spatial import KDTree

from .. import guards
from ..sky.bins import Bins

CHOICES = ("independent", "remainder")
_ADJACENT = 1.5  # pixels' spacings, which takes in an image's diagonal neighbours
_LARGEST, _MOST_HOLES = 0.02, 200  # a hole's share of the unmasked pixels; and the number tried
_AROUND, _FEWEST_AROUND = 3, 24  # pixels that give a hole's background, for each of its own
_DECOYS = 19  # random places beside each hole, which it outshines by chance once in twenty
_STANDS_OUT = 2.0  # standard deviations of excess, that a hole must also have
_CHANCE = 1e-3  # of so many holes standing out, below which they are taken to be detections
# N(>F) of simulated deep fields is unbiased at an eighth of the limit, and a third of the truth at
# three eighths. The faintest quarter of the holes lie a little above the limit.
_SAFE_SHARE = 0.1


class Remainder(NamedTuple):
    """That an image holds only the sources which a mask of detections left.

    ``safe_counts`` are those of the brightest source that it tells anything of, if that is known.
    """

    safe_counts: float | None


def remainder_left(
    counts: np.ndarray, excluded: np.ndarray, pixels: Bins, stated: object, is_catalogue: bool
) -> Remainder | None:
    """None if a population's results are those of all its sources.

    Args:
        counts: the image, on its pixels.
        excluded: true for each pixel that is masked.
        pixels: where those lie.
        stated: what the user says of the holes: one of ``CHOICES``, or None.
        is_catalogue: whether the mask was made from a list of sources.
    """
    if stated is not None and guards.one_of("holes", stated, CHOICES) == "independent":
        return None
    if is_catalogue and stated is None:
        raise ValueError(
            "the mask is of a catalogue's sources. If they were detected in these photons, the fit "
            "finds far too few sources near their limit. Give the catalogue to the population as "
            'its detections, in place of the mask. Or give holes = "independent" if it was made '
            'from other data, or holes = "remainder" if only what it leaves is wanted'
        )
    limit = _detection_limit(counts.ravel(), excluded.ravel(), pixels)
    if limit is None and stated is None:
        return None
    return Remainder(limit and _SAFE_SHARE * limit)


def _detection_limit(counts: np.ndarray, excluded: np.ndarray, pixels: Bins) -> float | None:
    """The counts of the fainter sources in the holes, if more holes have one than chance allows.

    Each hole's excess over its surroundings is ranked among those of like places in the unmasked
    image, so a crowded sky or an uneven background does not pass for detections.
    """
    points = pixels.center_points.T
    is_known = np.isfinite(counts) & np.isfinite(points[:, 0])
    kept, masked = np.flatnonzero(is_known & ~excluded), np.flatnonzero(is_known & excluded)
    if not counts[masked].any() or kept.size < 2 * _FEWEST_AROUND:
        return None
    tree, rng = KDTree(points[kept], balanced_tree=False), np.random.default_rng(0)
    spacing = np.median(tree.query(points[rng.choice(kept, _MOST_HOLES)], [2])[0])
    holes = _patches(points[masked], _ADJACENT * spacing)
    holes = [masked[hole] for hole in holes if hole.size <= max(_LARGEST * kept.size, 1)]
    excesses = []
    for i in rng.permutation(len(holes))[:_MOST_HOLES]:
        size, centres = holes[i].size, points[rng.choice(kept, _DECOYS)]
        n_around = max(_AROUND * size, _FEWEST_AROUND)
        around = counts[kept[tree.query(points[holes[i]].mean(axis=0), n_around)[1]]]
        excess, sigma = _excess(counts[holes[i]], around)
        decoys = counts[kept[tree.query(centres, size + n_around)[1]]]
        if sigma > max(_excess(decoys[:, :size], decoys[:, size:])[1].max(), _STANDS_OUT):
            excesses.append(excess)
    chance = stats.binom.sf(len(excesses) - 1, min(len(holes), _MOST_HOLES), 1 / (_DECOYS + 1))
    return float(np.quantile(excesses, 0.25)) if chance < _CHANCE else None


def _patches(points: np.ndarray, reach: float) -> list[np.ndarray]:
    """The members of each connected group of points."""
    first, second = KDTree(points).query_pairs(reach, output_type="ndarray").T
    links = sparse.coo_array((np.ones(first.size, bool), (first, second)), (len(points),) * 2)
    labels = sparse.csgraph.connected_components(links, directed=False)[1]
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _excess(inside: np.ndarray, around: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The counts beyond what the surroundings predict, and that in standard deviations."""
    expected = inside.shape[-1] * around.mean(axis=-1)
    excess = inside.sum(axis=-1) - expected
    return excess, excess / np.sqrt(expected + 1)
