"""The NPTF's PSF correction ρ(f), by the paper's Algorithm 2."""

from dataclasses import replace

import numpy as np

from .. import guards
from ..instrument.instrument import Instrument, View
from ..sky.bins import Bins
from ..sky.masks import used_bins
from ..sky.template import Template
from ..types import Numbers
from .averages import bin_average
from .histogram import Histogram
from .integrate import Integration, in_threads, kappas

_BATCHES = 200  # of sources, which is millions of photons for one histogram


def mean_exposure(
    instrument: Instrument, bins: Bins, used: np.ndarray, accuracy: float = 1.0
) -> np.ndarray:
    """κ̄_B: each bin's average counts per unit flux, with no PSF."""
    views = instrument.views(bins)

    def detected(points: np.ndarray) -> np.ndarray:
        total = np.zeros(points.shape[1:])
        for view in views:
            x, y = view.detector(points)
            total += view.kappa(points, x, y) * view.efficiency(points, x, y)
        return total

    return bin_average(detected, bins, used, accuracy)


def _shares(views: list[View], points: np.ndarray) -> list[np.ndarray]:
    """One photon in all, divided between the pointings whose detectors the source is on."""
    on = [view.outside(*view.detector(points)) < 0 for view in views]
    weights = np.array(kappas(views, points)) * on
    return list(weights / np.maximum(weights.sum(axis=0), 1e-300))


def psf_correction(
    instrument: Instrument,
    bins: Bins,
    mask: Numbers | None = None,
    *,
    accuracy: float = 1.0,
    seed: int = 0,
    progress: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """ρ(f) as ``(f, weight)`` for ``Response.nptf``, with ``sum(f * weight) = 1``.

    Sources are uniform over the unmasked bins. Their photons count in masked bins and past the
    image's edge too. The arguments are as for ``build_response``.

    Args:
        instrument: an ``Instrument``.
        bins: the image's bins, such as a map's ``bins``.
        mask: true for the bins to leave out, in their shape.
        accuracy: as for ``build_response``.
        seed: of the random numbers. One seed gives one outcome.
        progress: whether to show a progress bar.
    """
    guards.instance_of("instrument", instrument, Instrument)
    used = used_bins(bins, mask)
    accuracy = float(guards.positive("accuracy", accuracy))
    uniform = Template(bins.areas * used.reshape(bins.shape), bins)
    sampled = None if instrument.psf.has_density else seed
    # Every bin adds to one histogram, so far fewer sources are needed than for μ_B(ε).
    (plan,) = Integration.plans([instrument], bins, used, uniform, accuracy, sampled)
    landing = bins
    if bins.as_pixels[0] is bins:
        extent = np.sqrt(bins.areas.sum())
        landing = bins.padded(min(instrument.psf.containment(0.999), extent))
    batches = plan.batches[:: max(len(plan.batches) // int(_BATCHES * accuracy + 1), 1)]
    plan = replace(plan, bins=landing, batches=batches, photons=_shares, detected_only=False)
    histogram = Histogram(1, 1.0, None, accuracy)
    for weights, eps in in_threads(plan.batch, len(batches), "ρ(f)", progress):
        histogram.adding(0 * eps.indices, eps.data[None], weights.repeat(np.diff(eps.indptr)))()
    f, (weight,) = histogram.nodes_and_masses()
    if not weight.any():
        raise ValueError("no unmasked bin has any exposure")
    return f, weight / (f @ weight)
