"""The posterior's peak, and the Gaussian about it in measured coordinates."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from ..model.measured.frame import Frame
from ..model.model import Model
from .optimize import Objective, in_parallel, minimize, objective, objective_in, prior_scales

_DRAWS_PER_START, _LEAST_DRAWS = 6, 40
_ARRIVED = 0.1  # standard deviations that Newton's method would still move
_UNSEEN = 0.5  # a change in ln(likelihood) of one standard deviation


@dataclass(frozen=True)
class Gaussian:
    """y = center + factor @ (standard normal)."""

    center: np.ndarray
    factor: np.ndarray

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.center + rng.standard_normal((n, self.center.size)) @ self.factor.T


@dataclass(frozen=True)
class Peak:
    """The highest peak that a search found.

    Attributes:
        frame: the measured coordinates, fitted to the image.
        laplace: the Gaussian with the posterior's curvature there.
        rival: whether there is a separate peak of similar height.
        reached: whether the gradient vanishes there.
    """

    frame: Frame
    laplace: Gaussian
    rival: bool = False
    reached: bool = True

    @property
    def z(self) -> np.ndarray:
        return self.frame.z_of(self.laplace.center)


def prior_axes(model: Model, frame: Frame, y: np.ndarray) -> np.ndarray:
    """Column i is the step from y that moves parameter i alone, by its prior's width."""
    return np.linalg.solve(frame.dz_dy(y), np.diag(prior_scales(model)))


def _laplace_factor(function: Objective, center: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """A square root of the covariance, from differences of the exact gradient.

    A direction that is wider than the prior, whose ``axes`` are given, is a flat spot, and is
    given the prior's width.
    """
    steps = 1e-5 * axes.T
    slopes = np.array([function(center + h)[1] - function(center - h)[1] for h in steps]) / 2e-5
    hessian = slopes @ axes
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return axes @ directions / np.sqrt(np.maximum(abs(curvatures), 1.0))


def _climbs(model: Model, seed: int, starts: int) -> tuple[np.ndarray, bool]:
    """Rough peaks in z, highest first, reached from the best of some draws from the prior; and
    whether the likelihood tells those draws apart at all."""
    function, scales = objective(model, in_z=True, height=np.inf), prior_scales(model)
    sampler = qmc.LatinHypercube(scales.size, seed=np.random.default_rng([seed, 0]))
    for attempt in (1, 10):
        draws = model._density.z_at(
            0.01 + 0.98 * sampler.random(attempt * max(starts * _DRAWS_PER_START, _LEAST_DRAWS))
        )
        function(draws[0])  # compile before the threads start
        heights = np.array([value for value, _ in in_parallel(model, function, draws)])
        if np.isfinite(heights).any():
            break
    else:
        raise ValueError(
            "the likelihood is zero at every draw from the priors: check that the breaks' priors "
            "are in order from bright to faint, and that every bin with counts has some emission"
        )
    chosen = [draws[i] for i in np.argsort(heights)[:starts] if np.isfinite(heights[i])]
    peaks = in_parallel(model, lambda z: minimize(function, z, np.diag(scales), 1e-3), chosen)
    log_likelihoods = -heights - np.sum(model._density.compiled_log_priors(draws), axis=0)
    informative = len(chosen) < starts or np.ptp(log_likelihoods[np.isfinite(heights)]) > 1
    return np.array([z for z, _ in sorted(peaks, key=lambda peak: peak[1])]), bool(informative)


def find_peak(model: Model, seed: int, starts: int) -> Peak:
    """Climb from several points, and measure the highest peak in coordinates that suit it."""
    rough, informative = _climbs(model, seed, starts)
    frame = Frame.about(model, rough[0], informative)
    first, *others = frame.y_of(rough)
    height = -objective_in(model, frame.expansion)(first)[0]
    function = objective_in(model, frame.expansion, height)

    def factor_at(y: np.ndarray) -> np.ndarray:
        return _laplace_factor(function, y, prior_axes(model, frame, y))

    def polished(y: np.ndarray) -> tuple[np.ndarray, float]:
        return minimize(function, y, factor_at(y))

    center, depth = polished(first)
    factor = factor_at(center)

    def apart(y: np.ndarray, value: float) -> bool:
        """Whether this is a peak of similar height, far away and across a valley."""
        far = value < depth + 2 and np.linalg.norm(np.linalg.solve(factor, y - center)) > 4
        return bool(far and function((y + center) / 2)[0] > max(value, depth) + 4)

    candidates = [polished(y) for y in others if apart(y, function(y)[0])]
    rivals = [peak for peak in candidates if apart(*peak)]
    if rivals:
        center = min([(center, depth), *rivals], key=lambda peak: peak[1])[0]
        factor = factor_at(center)
    reached = np.linalg.norm(function(center)[1] @ factor) < _ARRIVED
    return Peak(frame, Gaussian(center, factor), bool(rivals), bool(reached))


def _idle_norms(model: Model, peak: Peak) -> list[int]:
    """The Poisson norms that are too faint to matter anywhere in their priors."""
    density, height = model._density, -objective(model, in_z=True)(peak.z)[0]
    function = objective(model, in_z=True, height=height)
    terms = [emitter.term for emitter in peak.frame.chart.roles.emitters if emitter.amount]
    norms = {term.flux[0][0] for term in terms if not term.form and len(term.flux) == 1}
    ends, idle = density.z_at(np.outer([0.01, 0.99], np.ones(len(model.parameters)))), []
    for i, coordinate in enumerate(density.coordinates):
        if coordinate.name in norms:
            z = np.tile(peak.z, (3, 1))
            z[1:, i] = ends[:, i]
            depths = [function(row)[0] for row in z] + np.sum(density.compiled_log_priors(z), 0)
            if np.isfinite(depths).all() and np.ptp(depths) < _UNSEEN:
                idle.append(i)
    return idle


def gaussian_draws(model: Model, peak: Peak, gaussian: Gaussian, seed: int, n: int) -> np.ndarray:
    """z from the Gaussian, less draws with impossible parameters, such as a negative weight.

    A norm that the data ignore is drawn from its prior, which is no Gaussian in ln(light).
    """
    rng, size = np.random.default_rng([seed, 5]), gaussian.center.size
    idle, kept = _idle_norms(model, peak), np.zeros((0, size))
    for _ in range(200):
        z = peak.frame.z_of(gaussian.draw(rng, n))
        if idle:
            z[:, idle] = model._density.z_at(rng.random((n, size)))[:, idle]
        kept = np.vstack([kept, z[model._density.is_possible(z)]])
        if len(kept) >= n:
            return kept[None, :n]
    raise ValueError("nearly all of the fitted Gaussian has impossible parameters: use nuts")


def maximum_a_posteriori(model: Model, peak: Peak) -> np.ndarray:
    """z at the highest point where the paper's priors are flat, which may be on a prior's edge."""
    factor = peak.frame.dz_dy(peak.laplace.center) @ peak.laplace.factor
    return minimize(objective(model, in_z=False), peak.z, factor)[0]
