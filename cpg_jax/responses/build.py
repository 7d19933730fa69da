"""μ_B(ε) and Poisson maps from an instrument and a template."""

from dataclasses import replace
from typing import cast

import numpy as np

from .. import guards, machine
from ..instrument.banded import AnyInstrument
from ..instrument.instrument import Instrument
from ..likelihood.response import Response
from ..sky.bins import Bins
from ..sky.masks import used_bins
from ..sky.template import Template
from ..sky.volume import Volume
from ..sky.windows import Width, Windows, checked_width
from ..types import Numbers, Record
from .averages import template_share
from .distances import in_luminosity
from .folded import FoldedCube, from_the_sky
from .histogram import TOLERANCE, Histogram
from .integrate import Integration
from .nptf import mean_exposure, psf_correction
from .sky_response import Origin, SkyResponse, Windowed, on_sky
from .sweep import swept

METHODS = ("auto", "integrate", "sample", "nptf")
_BYTES_PER_BIN = 5e3  # two copies of a histogram's 300 nodes


def build_response(
    instrument: AnyInstrument,
    bins: Bins,
    template: Template,
    mask: Numbers | None = None,
    *,
    window: Width = 1,
    method: str = "auto",
    eps: Numbers | None = None,
    accuracy: float = 1.0,
    seed: int = 0,
    progress: bool = True,
) -> Response:
    """μ_B(ε) for sources that follow ``template``, seen by ``instrument`` in ``bins``.

    Args:
        instrument: an ``Instrument``, or a ``BandedInstrument``.
        bins: the image's bins, such as a map's ``bins``.
        template: the ``Template`` that says where the sources lie. For a ``Volume``, ε is in
            counts per unit luminosity.
        mask: true for bins to skip, which saves time. Sources under it still shine into the rest.
        window: with 2, a ``Model`` fits overlapping bins: every block of 2 × 2 of these, which
            should then be half as wide as you would otherwise choose. It may be up to 4; or
            ``"mixed"`` for single bins and 2 × 2 blocks in turn, which measure the PSF's width.
        method: ``"integrate"`` integrates the PSF over each bin by quadrature; ``"sample"``
            counts random photons (the paper's Algorithm 1); ``"auto"`` integrates unless the PSF
            can only be sampled; ``"nptf"`` gives the NPTF approximation instead.
        eps: the nodes, in counts per unit flux; chosen to suit the response if not given.
        accuracy: multiplies the number of sources, of PSF points and of nodes.
        seed: for sampling.
        progress: show a progress bar if the build takes over a second.

    Returns:
        A response with a row for every bin, and the attributes ``bins`` and ``mask``. For a
        ``BandedInstrument`` it is a ``BandedResponse``.

    Example:
        The image holds a quarter of the template, and so gets a quarter of its photons:

        >>> bins = cpg.FlatBins(4, 0.5)
        >>> instrument = cpg.Instrument(cpg.GaussianPSF(0.1), exposure=1000.0)
        >>> template = cpg.Template(1.0, bins, margin=1.0)
        >>> response = cpg.build_response(instrument, bins, template, accuracy=0.1)
        >>> print(f"{response.moment(1).sum():.0f} counts per unit flux")
        250 counts per unit flux
    """
    guards.require_x64()
    used, accuracy = _checked(instrument, bins, template, mask, accuracy)
    method = guards.one_of("method", method, METHODS)
    has_density = all(one.psf.has_density for one in instrument.instruments)
    if method == "auto":
        method = "integrate" if has_density else "sample"
    if method == "integrate" and not has_density:
        raise ValueError('this PSF has no density to integrate: use method="sample"')
    share, sampled = template_share(template, bins, used), seed if method == "sample" else None
    if instrument.bands and (method == "nptf" or eps is not None):
        raise ValueError('a response in bands takes neither method="nptf" nor eps')
    window = checked_width(window)
    windows = Windows.on(bins, window, np.flatnonzero(used)) if window != 1 else None
    if windows and method == "nptf":
        raise ValueError('method="nptf" takes no window')
    if isinstance(template, Volume):
        if eps is not None:
            raise ValueError("the response of a Volume chooses its own eps")
        options: Record = {
            "window": window,
            "method": method,
            "accuracy": accuracy,
            "seed": seed,
            "progress": progress,
        }
        flat = cast(
            SkyResponse, build_response(instrument, bins, template.light[0], mask, **options)
        )
        return _deepened(flat, template, share, TOLERANCE / accuracy**2)
    if method == "nptf":
        one = instrument.instruments[0]
        response, together = _as_nptf(one, bins, used, share, eps, accuracy, seed, progress)
        others: list[Response] = []
    else:
        plans = Integration.plans(instrument.instruments, bins, used, template, accuracy, sampled)
        (response, *others), together = swept(
            plans, instrument.folding, used, eps, accuracy, progress, windows
        )
    if not np.any(np.asarray(response.mu)):
        raise ValueError("no photon from the template reaches the bins: check the pointings")
    spill = max(1 - float(together), 0.0)
    origin = Origin(bins, ~used.reshape(bins.shape), share, spill, method, instrument, template)
    origin = replace(origin, masks_a_catalogue=getattr(mask, "is_catalogue", False))
    return on_sky(response, replace(origin, windowed=Windowed(window, *others) if others else None))


def _deepened(flat: SkyResponse, volume: Volume, share: np.ndarray, tolerance: float) -> Response:
    """From the response to a volume's light, to that per unit luminosity."""
    geometry = volume, flat.bins, ~flat.mask.ravel(), tolerance
    (deep, depth), windowed = in_luminosity(flat, *geometry), flat.origin.windowed
    if windowed:
        windowed = Windowed(windowed.width, in_luminosity(windowed.response, *geometry)[0])
    origin = replace(flat.origin, template=volume, template_share=share, depth=depth)
    return on_sky(deep, replace(origin, windowed=windowed))


def _as_nptf(
    instrument: Instrument,
    bins: Bins,
    used: np.ndarray,
    share: np.ndarray,
    eps: Numbers | None,
    accuracy: float,
    seed: int,
    progress: bool,
) -> tuple[Response, float]:
    """μ, and the chance that two of a source's photons land in one bin."""
    mask = ~used.reshape(bins.shape)
    f, weight = psf_correction(
        instrument, bins, mask, accuracy=accuracy, seed=seed, progress=progress
    )
    exposure = mean_exposure(instrument, bins, used, accuracy)[used]
    histogram = Histogram(used.sum(), f.max() * exposure.max(), eps, accuracy)
    for fraction, mass in zip(f, weight, strict=True):
        histogram.adding(np.arange(used.sum()), fraction * exposure[None], mass * share[used])()
    return histogram.response(used), f**2 @ weight


def diffuse_map(
    instrument: AnyInstrument,
    bins: Bins,
    template: Template,
    mask: Numbers | None = None,
    *,
    accuracy: float = 1.0,
    progress: bool = True,
) -> np.ndarray | FoldedCube:
    """Mean counts per bin from diffuse emission of unit total flux that follows ``template``.

    This is the first moment of the same template's response. Masked bins hold zero. A
    ``BandedInstrument`` gives a map for each band, for the bands' reference spectrum.

    Args:
        instrument: an ``Instrument``, or a ``BandedInstrument``.
        bins: the image's bins, such as a map's ``bins``.
        template: the ``Template`` that says where the light comes from.
        mask: true for the bins to leave out, in their shape.
        accuracy: as for ``build_response``.
        progress: whether to show a progress bar.

    Returns:
        Mean counts in the shape of the bins, with a first axis for any bands.
    """
    response = build_response(
        instrument, bins, template, mask, accuracy=accuracy, progress=progress
    )
    means = np.array(response.band_means).reshape(-1, *bins.shape)
    return from_the_sky(means, instrument.bands, instrument.folding)


def _checked(
    instrument: AnyInstrument,
    bins: Bins,
    template: Template,
    mask: Numbers | None,
    accuracy: float,
) -> tuple[np.ndarray, float]:
    guards.instance_of("instrument", instrument, AnyInstrument)
    guards.instance_of("template", template, Template)
    used = used_bins(bins, mask)
    bins.require_frame("the template", template.bins)
    machine.require_memory(
        _BYTES_PER_BIN * used.sum(), "This response", "Use larger bins, or mask some."
    )
    return used, float(guards.positive("accuracy", accuracy))
