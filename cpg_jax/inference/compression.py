"""Choosing a few bins, with weights, whose terms add up to nearly the whole log-likelihood.

Over a posterior, the bins' ln P vary in only tens of independent ways. Positive weights on as many
bins reproduce the sum in every one of those ways (Carathéodory's theorem), and non-negative least
squares finds them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..types import Record
from .coordinates import MeasuredCoordinates
from .optimize import Gaussian
from .parallel import in_parallel
from .target import Compression, Data, Target

DRAWS, _TESTED = 480, 60  # at which every bin is evaluated, to make a compression and to test it
# Those draws serve the first number of parameters. Each further one, up to the second number, lets
# the terms vary in more ways, and takes so many more draws.
_FEW_PARAMETERS, _MOST_PARAMETERS, _DRAWS_EACH = 40, 160, 24
REPAID = 10.0  # seconds of exact values, which one must save to be worth compiling
_MOST_VALUES = 250_000 * DRAWS  # bins times draws: a compression is chosen from 10 bytes for each
_WIDER = 1.3  # than the posterior seems, is the region in which a compression is made to serve
_MOST_BUILDS = 8
_HELD_OUT = 4  # one in so many draws is kept to judge the weights
# The numbers of bins that are tried. If none serves, multiples of the slower one are tried too.
_RANKS, _SLOWER_RANK = (32, 64, 128), 320
# The scatter in ln L that is aimed at, that is good enough to keep, and that is worth using at all.
_AIM, _GOOD, _USABLE = 0.1, 0.25, 0.6
_SERVED = 0.9  # the share of steps that a run must keep, for calibration to use its compression
_TRUSTED = 0.01  # the most error that a draw's exact value may have
_FAR = 30.0  # typical falls of the log-posterior, past which a draw says nothing of it


class Sample(NamedTuple):
    """The likelihood at some draws.

    Attributes:
        importance: one near the posterior, and less further out, where errors matter less.
    """

    x: np.ndarray
    totals: np.ndarray
    terms: np.ndarray  # shape (draws, bins), less the first draw's
    importance: np.ndarray

    def rows(self, chosen: np.ndarray) -> "Sample":
        return Sample(*(values[chosen] for values in self))

    def scatter(self, errors: np.ndarray) -> float:
        """Of errors in ln L at the draws. A constant does not count."""
        errors = np.nan_to_num(errors, nan=1e9).clip(-1e9, 1e9)
        errors = errors - np.average(errors, weights=self.importance**2)
        return float(np.linalg.norm(errors * self.importance) / np.linalg.norm(self.importance))


def _n_terms(target: Target) -> int:
    return sum(counts.shape[-1] for counts in target.observed)


def draws_needed(target: Target) -> int:
    """How many draws make a compression that serves while all of the target's parameters vary."""
    further = np.clip(target.size, _FEW_PARAMETERS, _MOST_PARAMETERS) - _FEW_PARAMETERS
    return DRAWS + _DRAWS_EACH * int(further)


def can_compress(target: Target, draws: int) -> bool:
    """Whether its bins are on one device, and few enough to hold in memory at so many draws."""
    return not target.is_sharded and _n_terms(target) * draws <= _MOST_VALUES


def few_bins_can_serve(target: Target) -> bool:
    """Whether a small part of its bins is likely to follow the rest, with all its parameters."""
    has_many_bins = _n_terms(target) > 2 * draws_needed(target)
    return target.size <= (_MOST_PARAMETERS if has_many_bins else _FEW_PARAMETERS)


def sample_at(
    target: Target, coordinates: MeasuredCoordinates, data: Data, peak: float, y: np.ndarray
) -> Sample | None:
    """None if too few of the draws y are near enough to the ``peak`` of the log-posterior."""
    x, log_prior = coordinates.values_and_prior(y)
    typical = target.size + 4.0  # about twice what a draw from the posterior falls
    cutoffs = np.nan_to_num(peak - _FAR * typical - log_prior)
    first = np.asarray(target.likelihood_terms(x[0], data, cutoffs[0]).terms)
    first = np.where(np.isfinite(first), first, 0.0)
    terms = np.zeros((len(y), first.size), np.float32)

    def one(i: int) -> tuple[float, float]:
        found = target.likelihood_terms(x[i], data, cutoffs[i])
        terms[i] = np.asarray(found.terms) - first
        return float(found.total), float(found.error_bound)

    totals, error_bounds = np.transpose(in_parallel(target, one, range(len(y))))
    falls = (peak - totals - log_prior) / typical
    kept = (falls < _FAR) & (error_bounds < _TRUSTED) & np.isfinite(terms.sum(axis=1))
    if kept.sum() < len(y) / 3:
        return None
    return Sample(x[kept], totals[kept], terms[kept], 1 / np.maximum(falls[kept], 1.0))


def wide_draws(draws: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """``n`` points a little further out than some rows of draws."""
    y, one, other = draws[rng.integers(len(draws), size=(3, n))]
    return y + rng.random((n, 1)) * (one - other) * _WIDER / 2


def wide_gaussian_draws(laplace: Gaussian, n: int, rng: np.random.Generator) -> np.ndarray:
    """``n`` points a little further out than a Gaussian's draws."""
    return Gaussian(laplace.center, _WIDER * laplace.factor).draw(rng, n)


class Compressor:
    """A fit's compression, which it tests, makes again, and if need be gives up.

    Attributes:
        chosen: the compression, or None while there is none.
        data: what the target made of that.
        builds: how often one has been made or tried.
        kept: the sum of the correction's chances of keeping a step with this one, and their number.
    """

    def __init__(self, target: Target) -> None:
        self._target, self.builds, self.kept = target, 0, np.zeros(2)
        self.chosen: Compression | None = None
        self.data: Data = None

    def update(
        self, sample_of: Callable[[np.ndarray], Sample | None], y: np.ndarray, is_needed: bool
    ) -> bool:
        """Make a new compression about the points y, or give up. Returns whether either happened.

        Unless a new one ``is_needed``, the present one is tested at some of the points first, and
        kept unless it fails and another can be made.
        """
        if not (is_needed or self.serves(sample_of, y) is False):
            return False
        self.builds, found = self.builds + 1, None
        if self.builds <= _MOST_BUILDS and (sample := sample_of(y)):
            found = _compress(self._target, sample, _ranks_for(len(y)), self.chosen)
        if not (found or is_needed):
            return False
        (self.chosen, self.data), self.kept = found or (None, None), np.zeros(2)
        return True

    def serves(
        self, sample_of: Callable[[np.ndarray], Sample | None], y: np.ndarray
    ) -> bool | None:
        """Whether the present compression is good at the first of the points y; None if too few of
        them can test it."""
        sample = sample_of(y[:_TESTED])
        return None if sample is None else _error_of(self._target, sample, self.data) < _GOOD

    def record(self) -> Record | None:
        """As a result reports it."""
        if self.chosen is None:
            return None
        kept = float(self.kept[0] / self.kept[1]) if self.kept[1] else None
        terms, (weights, room) = np.flatnonzero(self.chosen.weights), self.chosen
        chosen = {"terms": terms.tolist(), "weights": weights[terms].tolist(), "room": room}
        return {"bins": terms.size, "builds": self.builds, "steps_kept": kept, "chosen": chosen}


def as_in_run(target: Target, record: Record | None) -> Target:
    """The target as a finished run compressed it, if that served well; or else as it is."""
    if not (record and "chosen" in record and (record["steps_kept"] or 0) > _SERVED):
        return target
    chosen = record["chosen"]
    weights = np.bincount(chosen["terms"], chosen["weights"], _n_terms(target))
    return target.following(Compression(weights, chosen["room"]))


def _ranks_for(draws: int) -> list[int]:
    """The numbers of bins to try, which must be fewer than the draws that are not held out."""
    return [*_RANKS, *range(_SLOWER_RANK, 2 * draws // 3 + 1, _SLOWER_RANK)]


def _compress(
    target: Target, sample: Sample, ranks: list[int], old: Compression | None
) -> tuple[Compression, Data] | None:
    """The quickest compression that follows the likelihood at these draws, if any does.

    It keeps the shapes of an ``old`` one if it can, as other shapes must be compiled again.
    """
    fewest, best = np.count_nonzero(old.weights) if old else 0, (np.inf, np.zeros(0))
    is_held = np.arange(len(sample.x)) % _HELD_OUT == 0
    weights_for, held = _weigher(sample.rows(~is_held), ranks[-1]), sample.rows(is_held)
    for rank in (rank for rank in ranks if rank >= fewest):
        weights = weights_for(rank)
        error = held.scatter(held.terms @ (weights - 1))
        best = min(best, (error, weights), key=lambda pair: pair[0])
        if best[0] < (_USABLE if rank == _RANKS[-1] else _AIM):
            break
    error, weights = best
    if not (error < _USABLE and weights.any()):
        return None
    for compression in target.compressions(weights, old):
        compressed = target.compressed(compression)
        if _error_of(target, held, compressed) < max(_GOOD, 1.2 * error):
            return compression, compressed
    return None


def _error_of(target: Target, sample: Sample, compressed: Data) -> float:
    """The scatter of the compressed ln L about the exact one; huge if a gradient is not finite."""
    anywhere = np.array(-np.inf)
    found = [target.likelihood_gradient(x, compressed, anywhere) for x in sample.x]
    totals = [float(total) if np.isfinite(slope).all() else np.nan for (total, _), slope in found]
    return sample.scatter(totals - sample.totals)


def _weigher(sample: Sample, most: int) -> Callable[[int], np.ndarray]:
    """A function that gives weights on at most some number of bins, up to ``most``."""
    importance = sample.importance.astype(np.float32)
    rows = sample.terms - importance**2 @ sample.terms / (importance @ importance)
    rows *= importance[:, None]
    n_bins = rows.shape[1]
    blocks = (rows[:, i : i + 4096].astype(float) for i in range(0, n_bins, 4096))
    sizes, ways = np.linalg.eigh(sum(block @ block.T for block in blocks))
    order = np.argsort(-sizes)[:most]
    order = order[sizes[order] > 1e-13 * sizes.max()]  # the rest is rounding
    features = (ways[:, order] / np.sqrt(sizes[order])).T.astype(np.float32) @ rows

    def weights_for(rank: int) -> np.ndarray:
        if n_bins <= rank:
            return np.ones(n_bins)
        own = np.vstack([np.full(n_bins, n_bins**-0.5), features[: rank - 1]])
        lengths = np.linalg.norm(own, axis=0)
        try:
            return optimize.nnls(own / lengths, own.sum(axis=1), maxiter=100 * rank)[0] / lengths
        except RuntimeError:  # it did not converge, and these weights will fail their test
            return np.zeros(n_bins)

    return weights_for
