"""Responses as versioned FITS files."""

import json
from dataclasses import fields, replace

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import sparse

from ..instrument.banded import AnyInstrument
from ..likelihood.banded_response import BandedResponse
from ..likelihood.colours import Folding
from ..likelihood.response import Response
from ..responses import consistency
from ..responses.sky_response import Depth, Origin, SkyResponse, Windowed, on_sky
from ..sky.bins import Bins
from ..sky.healpix import HealpixBins
from ..sky.images import FlatBins, WCSBins
from ..sky.labels import LabelBins
from ..sky.template import Template
from ..types import Record
from ..version import __version__
from .access import PathLike, check_version, writing
from .fits import open_fits

FORMAT_VERSION = 3
_ONE_BAND, _IN_BANDS = 1, 2  # a response is written in the first version that holds all of it
_WINDOW = "WINDOW_"  # before the names of the arrays of overlapping bins
_FOLDING = [field.name for field in fields(Folding)]


def bins_from(description: Record, given: Bins | None) -> Bins:
    """The bins that ``Bins.description`` describes. A user's own kind must be ``given``."""
    bins: Bins
    if description["kind"] == "own":
        if given is None:
            raise ValueError("it lies on bins of a kind of your own: give them as bins")
        bins = given.as_pixels[0]
        if difference := bins.difference_from(
            {k: v for k, v in description.items() if k != "labels"}
        ):
            raise ValueError(f"it lies on other bins: {difference}")
    elif description["kind"] == "flat":
        bins = FlatBins(description["shape"], description["bin_size"], description["center"])
    elif description["kind"] == "wcs":
        bins = WCSBins(WCS(fits.Header.fromstring(description["header"])), description["shape"])
    else:
        bins = HealpixBins(description["nside"], description["order"], description["frame"])
    return LabelBins(description["labels"], bins) if "labels" in description else bins


def _arrays(response: Response, rows: np.ndarray) -> dict[str, np.ndarray]:
    mu = np.asarray(response.mu)[rows]
    if not isinstance(response, BandedResponse):
        return {"EPS": np.asarray(response.eps), "MU": mu}
    means, own = np.asarray(response.band_means).T[rows], response.folding
    folding = {f"FOLDING_{name.upper()}": getattr(own, name) for name in _FOLDING if own}
    return {"EPS": np.asarray(response.band_eps), "MU": mu, "MEANS": means} | folding


def save_response(path: PathLike, response: Response, overwrite: bool = False) -> None:
    """Write a response, with its bins and mask if it was built on the sky.

    Args:
        path: the FITS file to write.
        response: any ``Response``, in one band or several.
        overwrite: whether to replace a file that is there already.
    """
    origin = response.origin if isinstance(response, SkyResponse) else None
    rows = np.flatnonzero(~origin.mask) if origin else np.arange(response.n_bins)
    arrays = _arrays(response, rows)
    version = _IN_BANDS if "MEANS" in arrays else _ONE_BAND
    if origin:
        geometry = {**origin.bins.description(), "spill": origin.spill, "method": origin.method}
        instrument = origin.instrument if origin.signature is None else None
        geometry["instrument"] = (
            consistency.signature(instrument, origin) if instrument else origin.signature
        )
        if "labels" in geometry:
            arrays["LABELS"] = geometry.pop("labels")
        if windowed := origin.windowed:
            version, geometry["window"] = FORMAT_VERSION, windowed.width
            own = _arrays(windowed.response, rows)
            arrays |= {_WINDOW + name: own[name] for name in ("EPS", "MU", "MEANS") if name in own}
        arrays["GEOMETRY"] = np.frombuffer(json.dumps(geometry).encode(), np.uint8)
        arrays.update(BINS=rows, TEMPLATE=origin.template_share[rows])
        if depth := origin.depth:
            version, arrays["SHELLS"] = FORMAT_VERSION, np.array([depth.dilutions, depth.whole])
            arrays["DEPTH"] = depth.by_bin[rows].toarray()
    primary = fits.PrimaryHDU()
    primary.header["CPGRESP"] = version, "format version of this response"
    primary.header["CREATOR"] = f"cpg_jax {__version__}"
    primary.header["NEXTEND"] = len(arrays)
    hdus = fits.HDUList([primary, *(fits.ImageHDU(a, name=name) for name, a in arrays.items())])
    with writing(path, overwrite) as temporary:
        hdus.writeto(temporary, checksum="datasum")


def load_response(
    path: PathLike,
    instrument: AnyInstrument | None = None,
    template: Template | None = None,
    *,
    bins: Bins | None = None,
) -> Response:
    """Read a response written by ``save_response``.

    The file does not hold the instrument and template that it was built from. Give them again
    if a fit with it is to be calibrated. They are checked against what it records of them.
    So are ``bins``, which are needed only if they are a subclass of your own.

    Args:
        path: the FITS file.
        instrument: the one that it was built from.
        template: the one that it was built from.
        bins: those that it was built on.
    """
    response = read_response(path, instrument, template, bins)
    if isinstance(response, SkyResponse):
        if bins is not None:
            bins.require_same(str(path), response)
        if difference := consistency.difference(response, instrument, template):
            raise ValueError(
                f"{path} was not built from this instrument and template: {difference}"
            )
    return response


def read_response(
    path: PathLike,
    instrument: AnyInstrument | None,
    template: Template | None,
    bins: Bins | None = None,
) -> Response:
    """``load_response`` for a caller that makes sure by itself that the three belong together."""
    with open_fits(path) as hdus:
        check_version(hdus[0].header.get("CPGRESP"), FORMAT_VERSION, "response")
        if len(hdus) != hdus[0].header["NEXTEND"] + 1 or not all(h.verify_datasum() for h in hdus):
            raise ValueError("the file is truncated or damaged")
        if "GEOMETRY" not in hdus:
            return _on_all_bins(hdus, len(hdus["MU"].data), slice(None))
        geometry = json.loads(hdus["GEOMETRY"].data.tobytes())
        if "LABELS" in hdus:
            geometry["labels"] = hdus["LABELS"].data
        bins, rows = bins_from(geometry, bins), hdus["BINS"].data
        share, mask = np.zeros(bins.n_bins), np.ones(bins.shape, bool)
        share[rows], mask.flat[rows] = hdus["TEMPLATE"].data, False
        built = geometry["spill"], geometry["method"], instrument, template
        origin = Origin(bins, mask, share, *built, signature=geometry.get("instrument"))
        if "DEPTH" in hdus:
            dilutions, whole = np.array(hdus["SHELLS"].data, float)
            by_bin = sparse.coo_array(np.array(hdus["DEPTH"].data, float))
            entries = by_bin.data, (rows.astype(int)[by_bin.row], by_bin.col)
            depth = Depth(dilutions, whole, sparse.csr_array(entries, (bins.n_bins, whole.size)))
            origin = replace(origin, depth=depth)
        if "window" in geometry:
            windowed = Windowed(geometry["window"], _on_all_bins(hdus, bins.n_bins, rows, _WINDOW))
            origin = replace(origin, windowed=windowed)
        return on_sky(_on_all_bins(hdus, bins.n_bins, rows), origin)


def _on_all_bins(
    hdus: fits.HDUList, n_bins: int, rows: np.ndarray | slice, prefix: str = ""
) -> Response:
    """The stored arrays, which have only these ``rows``."""

    def whole(name: str) -> np.ndarray:
        values = np.zeros((n_bins, hdus[prefix + name].data.shape[1]))
        values[rows] = hdus[prefix + name].data
        return values

    if "MEANS" not in hdus:
        return Response(hdus[prefix + "EPS"].data, whole("MU"))
    names = [name for part in _FOLDING if (name := f"FOLDING_{part.upper()}") in hdus]
    folding = Folding(*(np.array(hdus[name].data, float) for name in names)) if names else None
    return BandedResponse.with_means(
        hdus[prefix + "EPS"].data, whole("MU"), whole("MEANS").T, folding
    )
