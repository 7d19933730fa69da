"""The posterior's peak, and the Gaussian about it in measured coordinates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .. import machine
from ..types import Record
from .coordinates import MeasuredCoordinates
from .optimize import Gaussian, Objective, laplace_factor, minimize, objective, objective_in
from .starts import EDGE, rough_peaks
from .streams import Stream
from .target import Target, once_per_model

# A rival peak is this near in ln(posterior), so that it could hold a tenth of the probability; is
# this many standard deviations away; and lies across a valley this deep, which chains seldom cross.
_RIVAL_HEIGHT, _RIVAL_DISTANCE, _VALLEY = 2.0, 4.0, 4.0
_REDRAWS = 200  # rounds, so a Gaussian is refused if under 0.5% of it is possible
_ARRIVED = 0.1  # standard deviations that Newton's method would still move
_UNSEEN = 0.5  # a change in ln(likelihood) of one standard deviation


@dataclass(frozen=True)
class Peak:
    """The highest peak that a search found.

    Attributes:
        coordinates: the measured coordinates, fitted to the image.
        laplace: the Gaussian with the posterior's curvature there.
        is_multimodal: whether there is a separate peak of similar height.
        reached: whether the gradient vanishes there.
    """

    coordinates: MeasuredCoordinates
    laplace: Gaussian
    is_multimodal: bool = False
    reached: bool = True

    @property
    def z(self) -> np.ndarray:
        return self.coordinates.z_of(self.laplace.center)


class Found(NamedTuple):
    """What any method gives."""

    z: np.ndarray  # shape (chains, draws, parameters)
    stats: dict[str, np.ndarray]  # for each draw, from a sampler
    center: np.ndarray  # z at the peak
    is_multimodal: bool  # whether there is a separate peak of similar height
    info: Record
    best: np.ndarray | None = None  # z at the maximum, from an optimiser
    settled: bool = True  # whether that optimiser came to rest
    has_errors: bool = True  # false if its Gaussian is wrong, and nothing better was found
    gaussian: np.ndarray | None = None  # that Gaussian's own draws of z


def prior_axes(target: Target, coordinates: MeasuredCoordinates, y: np.ndarray) -> np.ndarray:
    """Column i is the step from y that moves parameter i alone, by its prior's width."""
    return np.linalg.solve(coordinates.dz_dy(y), np.diag(target.space.prior_widths))


@once_per_model
def _compile_coordinates(target: Target) -> None:
    """From their shapes alone, which can be done before the peak is known."""
    blank, y = target.coordinates(None), np.zeros(target.size)
    blank.expansion(y), blank.y_of(y), blank.values_and_prior(y)


def find_peak(target: Target, seed: int, starts: int) -> Peak:
    """Climb from several points, and measure the highest peak in coordinates that suit it."""
    target.coordinates(None)  # which both threads will use
    with machine.ThreadPool(1) as pool:
        compiling = pool.submit(_compile_coordinates, target)
        rough, informative = rough_peaks(target, seed, starts)
        compiling.result()
    coordinates = target.coordinates(rough[0], informative)
    first, *others = coordinates.y_of(rough)
    highest = -objective_in(target, coordinates.expansion)(first)[0]
    function = objective_in(target, coordinates.expansion, highest)

    def factor_at(y: np.ndarray) -> np.ndarray:
        return laplace_factor(function, y, prior_axes(target, coordinates, y))

    def polished(y: np.ndarray) -> tuple[np.ndarray, float]:
        return minimize(function, y, factor_at(y))

    center, potential = polished(first)
    factor = factor_at(center)

    def apart(y: np.ndarray, value: float) -> bool:
        """Whether this is a peak of similar height, far away and across a valley."""
        distance = np.linalg.norm(np.linalg.solve(factor, y - center))
        far = value < potential + _RIVAL_HEIGHT and distance > _RIVAL_DISTANCE
        return bool(far and function((y + center) / 2)[0] > max(value, potential) + _VALLEY)

    candidates = [polished(y) for y in others if apart(y, function(y)[0])]
    rivals = [peak for peak in candidates if apart(*peak)]
    is_multimodal = any(
        _pass(function, center, y, factor) > max(value, potential) + _VALLEY for y, value in rivals
    )
    if rivals:
        center = min([(center, potential), *rivals], key=lambda peak: peak[1])[0]
        factor = factor_at(center)
    reached = np.linalg.norm(function(center)[1] @ factor) < _ARRIVED
    if target.nuisance.any():
        center = _marginal_peak(function, Gaussian(center, factor), target.nuisance)
        factor = factor_at(center)
    return Peak(coordinates, Gaussian(center, factor), is_multimodal, bool(reached))


def _pass(function: Objective, one: np.ndarray, other: np.ndarray, factor: np.ndarray) -> float:
    """How high any way between two points must go. A curved ridge leads round a seeming valley."""
    across = factor @ linalg.null_space(np.linalg.solve(factor, other - one)[None])
    ways = [one + share * (other - one) for share in (0.25, 0.5, 0.75)]
    return max(
        minimize(function, y, across, 0.01)[1] if across.size else function(y)[0] for y in ways
    )


def _marginal_peak(function: Objective, laplace: Gaussian, nuisance: np.ndarray) -> np.ndarray:
    """Newton's step to the peak that is left when the ``nuisance`` entries are integrated out.

    At the joint peak, hundreds of coefficients fit some of the noise, and so leave too little
    scatter for sources. The mean of the log-posterior over their errors has no such bias.
    """
    (potential, here), errors = function(laplace.center), laplace.divided(nuisance)[1].T
    potentials, slopes = zip(
        *map(function, laplace.center + np.vstack([errors, -errors])), strict=True
    )
    pull = len(errors) * (np.mean(slopes, axis=0) - here)
    center = laplace.center - laplace.factor @ (pull @ laplace.factor)
    # Where no Gaussian serves, the step can lose far more than a draw from one would.
    is_sound = np.isfinite(potentials).all() and function(center)[0] < potential + nuisance.size / 2
    return center if is_sound else laplace.center


def _idle_norms(target: Target, peak: Peak) -> list[int]:
    """The Poisson norms that are too faint to matter anywhere in their priors."""
    space, highest = target.space, -objective(target, in_z=True)(peak.z)[0]
    function = objective(target, in_z=True, reference=highest)
    ends, idle = space.z_at(np.outer([EDGE, 1 - EDGE], np.ones(target.size))), []
    for i, coordinate in enumerate(space.entries):
        if coordinate.name in target.norms:
            z = np.tile(peak.z, (3, 1))
            z[1:, i] = ends[:, i]
            potentials = [function(row)[0] for row in z] + np.sum(space.compiled_log_priors(z), 0)
            if np.isfinite(potentials).all() and np.ptp(potentials) < _UNSEEN:
                idle.append(i)
    return idle


def gaussian_draws(target: Target, peak: Peak, gaussian: Gaussian, seed: int, n: int) -> np.ndarray:
    """z from the Gaussian, less draws with impossible parameters, such as a negative weight.

    A norm that the data ignore is drawn from its prior, which is no Gaussian in ln(light).
    """
    rng, size = Stream.GAUSSIAN.generator(seed), gaussian.center.size
    idle, kept = _idle_norms(target, peak), np.zeros((0, size))
    for _ in range(_REDRAWS):
        z = peak.coordinates.z_of(gaussian.draw(rng, n))
        if idle:
            z[:, idle] = target.space.z_at(rng.random((n, size)))[:, idle]
        kept = np.vstack([kept, z[target.is_possible(z)]])
        if len(kept) >= n:
            return kept[None, :n]
    raise ValueError("nearly all of the fitted Gaussian has impossible parameters: use nuts")


def maximum_a_posteriori(target: Target, peak: Peak) -> np.ndarray:
    """z at the highest point where the paper's priors are flat, which may be on a prior's edge."""
    factor = peak.coordinates.dz_dy(peak.laplace.center) @ peak.laplace.factor
    factor[target.amplitudes] = 0.0
    highest = -objective(target, in_z=False)(peak.z)[0]
    return minimize(objective(target, in_z=False, reference=highest), peak.z, factor)[0]
