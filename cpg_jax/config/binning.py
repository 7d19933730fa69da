"""How a config's pixels become the bins that are fitted."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import guards
from ..files.responses import load_response
from ..instrument.instrument import Instrument
from ..likelihood.response import Response
from ..model.instrument_errors import window_for
from ..responses.sky_response import SkyResponse
from ..sky.bins import Bins
from ..sky.healpix import HealpixBins
from ..sky.images import Grid
from ..sky.windows import Width
from .schema.root import ConfigFile

_WIDTH = 3.0  # of a window, in half-light radii of the PSF
_SLACK = 1.5  # the factor by which that may give way, so that the least of an edge is trimmed
_FEWEST_ACROSS = 16  # bins that a width from the PSF leaves along an image's side
_PHOTONS = 20_000  # from which a PSF's typical radius is measured
_IN_CORNERS = 0.9  # of the counts, if they were binned already and put back in pixels


class Binning(NamedTuple):
    """Bins are ``factor`` pixels wide, and every block of ``window`` × ``window`` is fitted."""

    factor: int = 1
    window: Width = 1

    def of(self, pixels: Bins) -> Bins:
        """The bins that it makes of these pixels."""
        if isinstance(pixels, Grid):
            return pixels.rebinned(self.factor)
        if self.factor == 1:
            return pixels
        if not isinstance(pixels, HealpixBins) or pixels.nside % self.factor:
            raise ValueError(f"on HEALPix it must be a power of two, not {self.factor}")
        return HealpixBins(pixels.nside // self.factor, pixels.order, pixels.frame)


def chosen_binning(
    root: ConfigFile,
    pixels: Bins,
    counts: np.ndarray,
    may_overlap: bool,
    psf_radius: Callable[[], float],
) -> Binning:
    """The binning of a stored response; or else one from ``rebin``, or from the PSF.

    ``psf_radius`` gives the half-light radius in degrees. It is slow, so it is called only if the
    width is left to the PSF.
    """
    table, method = root.data, root.response.method
    with table.blame():
        width = guards.whole_number("rebin", 1 if table.rebin is None else table.rebin)
    if not (may_overlap and table.overlap) or table.has("labels") or method == "nptf":
        return Binning(width)
    for component in root.components.values():
        if component.has("response"):
            stored = load_response(component.entry("response").path)
            return _stored_binning(stored, pixels) or Binning(width)
    if table.rebin is None:
        width = suited_width(psf_radius(), pixels)
    binning = _overlapping(width, counts)
    if root.instrument.has("psf_scale"):
        return binning._replace(window=window_for(pixels, method))
    return binning


def _overlapping(width: int, counts: np.ndarray) -> Binning:
    """Windows ``width`` pixels wide, a half or else a third of that apart, if either is whole.

    ``cpg simulate`` puts each bin's counts in its corner, and such an image has nothing finer.
    """
    counts = np.nan_to_num(counts)
    is_binned = counts.ndim == 2 and counts[::width, ::width].sum() > _IN_CORNERS * counts.sum()
    window = next((n for n in (2, 3) if width % n == 0 and not is_binned), 1)
    return Binning(width // window, window)


def _stored_binning(response: Response, pixels: Bins) -> Binning | None:
    """That for which a response was built, if its bins overlap."""
    if not isinstance(response, SkyResponse) or response.origin.windowed is None:
        return None
    factor = np.sqrt(np.median(response.bins.areas) / np.median(pixels.areas))
    return Binning(max(round(factor), 1), response.origin.windowed.width)


def half_light_radius(instrument: Instrument, pixels: Bins, masked: np.ndarray) -> float:
    """In degrees, for the photons of sources that lie evenly over the unmasked pixels."""
    rng, radii = np.random.default_rng(0), [np.zeros(1)]
    points = pixels.center_points[:, rng.choice(np.flatnonzero(~masked), _PHOTONS)]
    for view in instrument.views(pixels):
        x, y = view.detector(points)
        if (is_seen := view.outside(x, y) + np.zeros(x.shape) <= 0).any():
            radii.append(np.hypot(*instrument.psf.draw(rng, x[is_seen], y[is_seen])))
    return float(np.median(np.concatenate(radii)))


def suited_width(radius: float, pixels: Bins) -> int:
    """The pixels across a window, for a PSF of that half-light radius: one, or an even number."""
    half = _WIDTH * radius / np.sqrt(np.median(pixels.areas[pixels.areas > 0])) / 2
    if half < 1 or not isinstance(pixels, Grid | HealpixBins):
        return 1
    if isinstance(pixels, HealpixBins):
        return 2 * min(2 ** round(np.log2(half)), max(4 * pixels.nside // _FEWEST_ACROSS, 1))
    most = min(pixels.shape) // _FEWEST_ACROSS
    half, sides = min(half, most), np.array(pixels.shape)
    near = [n for n in range(1, most + 1) if 1 / _SLACK <= n / half <= _SLACK]

    def loss(n: int) -> tuple[int, float]:
        return -np.prod(sides - sides % n), abs(math.log(n / half))

    return 2 * min(near, key=loss) if near else 1
