"""Backgrounds that are given as a rate or an intensity at each energy, made into counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..energy.band import Band, require_band
from ..energy.bands import Bands, one_or_many, stacked
from ..energy.cubes import MapCube
from ..instrument.banded import AnyInstrument
from ..responses.diffuse import IN_BANDS, PER_ENERGY, DiffuseEmission
from ..responses.folded import FoldedCube, from_the_sky
from ..sky.bins import Bins
from ..sky.gammapy import is_gammapy_map
from ..sky.labels import LabelBins
from ..sky.maps import bins_of
from ..types import Numbers
from . import gadf
from .access import PathLike, existing
from .fits import is_fits, open_fits
from .maps import MapSource, read_planes
from .planes import Content
from .spectra import FERMI_INTENSITY, read_isotropic
from .tables import each_once

_BRIGHTEST = 1e3  # photons / cm² / s / sr / MeV, in every plane: more than any sky has


def read_diffuse(
    path: MapSource,
    instrument: AnyInstrument,
    bins: Bins,
    mask: Numbers | None = None,
    *,
    accuracy: float = 1.0,
    progress: bool = True,
    **options: Any,
) -> np.ndarray | FoldedCube:
    """Mean counts per bin from a diffuse model: the template of a ``Poisson`` whose norm is near 1.

    The model is integrated over the instrument's ``band`` with the exposure at each energy, and
    passed through the PSF for its own spectrum. A ``BandedInstrument`` gives a map for each band.

    Args:
        path: a cube of intensity on any grid, as a file or a Gammapy ``Map``; or an isotropic
            spectrum in text. With no units, it is in MeV and photons / cm² / s / sr / MeV.
        instrument: an ``Instrument``, or a ``BandedInstrument``.
        bins: the image's bins, such as a map's ``bins``.
        mask: true for the bins to skip, which the cube need not cover. They hold zero.
        accuracy: as for ``build_response``.
        progress: whether to show a progress bar.
        options: ``hdu``, ``order``, ``frame`` and ``unit``, as for ``read_map``.

    Returns:
        Mean counts in the shape of the bins, with a first axis for any bands.
    """
    bins = bins_of(bins)
    if not is_gammapy_map(path) and is_text(path):
        cube = read_isotropic(path)
    else:
        content = read_planes(path, bins.as_pixels[0], **options)
        if (found := as_intensity(content)) is None:
            raise ValueError(
                f"{content.name} is not an intensity at known energies. For expected counts use "
                "read_map, and for one image of the sky, diffuse_map"
            )
        cube = found
    emissions = [DiffuseEmission(cube, one, bins, mask) for one in instrument.instruments]
    maps = np.array([emission.counts(accuracy, progress) for emission in emissions])
    return from_the_sky(maps, instrument.bands)


def is_text(path: PathLike) -> bool:
    with existing(path).open("rb") as file:
        return file.read(6) != b"\x93NUMPY" and not is_fits(path)


def as_intensity(content: Content) -> MapCube | None:
    """Every plane of a cube, if its unit says that they are intensities, or if it has none and they
    are values at energies."""
    axis, unit = content.axis, content.unit
    if axis is None or len(axis) < 2 or content.bins is None:
        return None
    if unit is None and axis.is_sampled:
        unit = FERMI_INTENSITY
        if (
            least := np.nanmax(content.values, axis=tuple(range(1, content.values.ndim))).min()
        ) > _BRIGHTEST:
            raise ValueError(
                f"{content.name} has no unit, and at {least:.2g} is too bright for photons / cm² "
                "/ s / sr / MeV: give unit, or choose a plane with band"
            )
    if unit is None or not unit.is_equivalent((PER_ENERGY, IN_BANDS)):
        return None
    return MapCube(content.values, axis, content.bins, unit, content.name)


def read_background(
    path: PathLike,
    bins: Bins,
    band: Band | Bands,
    events: PathLike | Sequence[PathLike] | None = None,
) -> np.ndarray:
    """Mean counts per bin from a Cherenkov telescope's GADF model of its background.

    Args:
        path: the FITS file with the model.
        bins: the image's bins, such as a map's ``bins``.
        band: ``Bands`` give a map for each.
        events: the run, or the runs, that give its pointing and its time, if ``path`` does not
            hold them too.

    Returns:
        Mean counts in the shape of the bins, with a first axis for any bands.
    """
    bins, (bands, each) = bins_of(bins), one_or_many(band)
    pixels, each = bins.as_pixels[0], [require_band(one, "a background") for one in each]
    counts = np.zeros((len(each), *pixels.shape))
    for run in each_once(path if events is None else events):
        with open_fits(run) as of_run, open_fits(path) as hdus:
            counts += [gadf.background_counts(hdus, of_run, pixels, one) for one in each]
    return stacked(list(map(bins.rebin, counts)) if isinstance(bins, LabelBins) else counts, bands)
