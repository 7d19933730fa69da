"""Gammapy's ``MapDataset`` and ``PSFMap``."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits

from ..energy.acceptance import Acceptance, ByEnergy, Matrix
from ..energy.axis import axis_of_gammapy
from ..energy.band import Band, require_band, shown
from ..energy.cubes import MapCube
from ..instrument.instrument import Instrument
from ..instrument.profiles import Profiles
from ..sky.bins import Bins
from ..sky.frames import turned
from ..sky.gammapy import bins_of_geometry, is_from_gammapy, planes_of
from ..sky.maps import Mask, SkyMap
from ..sky.regrid import covering, regridded
from .fits import open_fits
from .gadf import gammapy
from .maps import read_map


@dataclass(frozen=True)
class Observation:
    """What a Gammapy data set holds, in one band.

    Attributes:
        counts: a ``SkyMap``, whose ``bins`` are those of everything else.
        mask: true where the data set's masks exclude any part of the band.
        instrument: with the exposure, the energy dispersion and the PSF at each place.
        exposure: that instrument's, for its band.
        background: its expected counts, if the data set has them.
    """

    counts: SkyMap
    mask: Mask
    instrument: Instrument
    background: SkyMap | None
    exposure: SkyMap


def is_dataset(hdus: fits.HDUList) -> bool:
    return all(name in hdus for name in ("COUNTS", "COUNTS_BANDS", "EXPOSURE"))


def read_dataset(dataset: Any, band: Band) -> Observation:
    """A Gammapy ``MapDataset``, or the FITS file of one. It may be a stack of many runs.

    Its models are not used. ``band`` must be made of whole planes of its counts.

    Args:
        dataset: the data set, or its file.
        band: the energies of the counts, and the sources' spectrum.
    """
    band = require_band(band, "a data set")
    if is_from_gammapy(dataset):
        if not hasattr(dataset, "exposure"):
            raise ValueError("give one MapDataset: stack several first, with their stack_reduce()")
        return _observation(dataset, band, f"the data set {dataset.name}")
    with open_fits(dataset) as hdus:
        if not is_dataset(hdus):
            raise ValueError("it is not a Gammapy MapDataset with counts and an exposure")
        with gammapy("datasets") as datasets:
            kind = datasets.MapDatasetOnOff if "COUNTS_OFF" in hdus else datasets.MapDataset
            return _observation(kind.from_hdulist(hdus), band, str(dataset))


def _observation(dataset: Any, band: Band, name: str) -> Observation:
    if getattr(dataset, "counts", None) is None or getattr(dataset, "exposure", None) is None:
        raise ValueError("a data set must be one MapDataset, with counts and an exposure")
    counts = read_map(dataset.counts, band=band)
    pixels, measured = counts.known_bins, axis_of_gammapy(dataset.counts.geom.axes["energy"])
    excluded = np.isnan(counts.values)
    if dataset.mask is not None:
        good = np.broadcast_to(planes_of(dataset.mask).values > 0, (len(measured), *pixels.shape))
        excluded |= ~good[measured.planes_in(band.ends)].all(axis=0)
        if excluded.all():
            usable = np.flatnonzero(good.reshape(len(good), -1).any(axis=1))
            ends = (
                shown(measured.low[usable].min(), measured.high[usable].max())
                if usable.size
                else []
            )
            raise ValueError(
                "its masks exclude part of the band everywhere; they keep "
                + (" to ".join(ends) or "nothing")
            )

    cube = MapCube.of_gammapy(dataset.exposure, f"the exposure of {name}")
    assert cube.bins is not None
    planes = regridded(cube.values, cube.bins, pixels, False, True, cube.name)
    planes = covering(planes, pixels, excluded, cube.name).reshape(len(planes), -1)
    dispersion = _dispersion(dataset, pixels)
    by_pixel = dispersion and replace(
        dispersion, cells=np.asarray(dispersion.cells).reshape(pixels.shape)
    )
    exposure = cube.on(planes.reshape(-1, *pixels.shape), pixels).as_exposure(band, by_pixel)
    psf = None
    if dataset.psf is not None:
        profiles = psf_map_profiles(dataset.psf, pixels.frame)
        at = np.array([np.where(excluded, 0, exposure.values).argmax()])
        if profiles.cells is not None:
            at = pixels.locate_nearest(profiles.cells.center_points)
        in_cells = dispersion and replace(dispersion, cells=np.asarray(dispersion.cells)[at])
        acceptance = Acceptance(ByEnergy(cube.axis, planes[:, at]), in_cells)
        psf = replace(profiles, acceptance=acceptance).in_band(band)
    background = None if dataset.background is None else read_map(dataset.background, band=band)
    counts.name = f"the counts of {name}"
    instrument = Instrument(psf, exposure, band=band, exposure_at="source")
    mask = Mask(excluded, pixels, f"the mask of {name}")
    return Observation(counts, mask, instrument, background, exposure)


def _dispersion(dataset: Any, pixels: Bins) -> Matrix | None:
    """A data set's energy dispersion, with the cell in which each pixel lies."""
    if (given := dataset.edisp) is None:
        return None
    if hasattr(given, "edisp_map") and "migra" in given.edisp_map.geom.axes.names:
        given = given.to_edisp_kernel_map(dataset.counts.geom.axes["energy"])
    kernels = getattr(given, "edisp_map", given)
    geometry, cells = getattr(kernels, "geom", None), np.zeros(pixels.n_bins, int)
    axes = (geometry or kernels).axes
    if geometry is not None and not geometry.is_region:
        grid = bins_of_geometry(geometry)
        cells = grid.locate_nearest(turned(pixels.center_points, pixels.frame, grid.frame))
    true, measured = (axis_of_gammapy(axes[name]) for name in ("energy_true", "energy"))
    values = np.nan_to_num(kernels.data).reshape(len(true), len(measured), -1)
    return Matrix(true, measured, values, cells)


def psf_map_profiles(psf: Any, frame: str | None = None) -> Profiles:
    """A ``PSFMap``'s radial profiles. Its own exposure, if any, weights the energies."""
    names = psf.psf_map.geom.axes.names if hasattr(psf, "psf_map") else []
    if names not in (["rad", "energy_true"], ["rad", "energy"]):
        raise ValueError("a Gammapy PSF must be a PSFMap, in true or in measured energy")
    geometry = psf.psf_map.geom
    axis, rad = axis_of_gammapy(geometry.axes[names[1]]), geometry.axes["rad"]
    density = np.nan_to_num(psf.psf_map.quantity.to_value("sr-1")).clip(0)
    density = density.reshape(len(axis), rad.nbin, -1).swapaxes(1, 2)
    radius = rad.center.to_value("deg")
    held = density @ np.diff(-np.cos(rad.edges.to_value("rad").clip(0))) * 2 * np.pi
    density = density / np.maximum(held, 1e-300)[..., None]
    cells = None if geometry.is_region or density.shape[1] == 1 else bins_of_geometry(geometry)
    if cells is not None and np.allclose(density, density[:, :1]):
        cells, density = None, density[:, :1]
    if cells is not None and frame not in (None, cells.frame):
        raise ValueError(f"its PSF is in the {cells.frame} frame, and its counts in {frame}")
    weights = np.ones((len(axis), 1))
    if psf.exposure_map is not None and np.any(psf.exposure_map.data):
        weights = np.reshape(psf.exposure_map.data, (len(axis), -1)).astype(float)
        weights = weights if cells else weights.mean(axis=1, keepdims=True)
    acceptance = Acceptance(ByEnergy(axis, weights))
    by_energy = ByEnergy(axis, density, mixed=True)
    return Profiles(radius, by_energy, acceptance, cells=cells, is_measured=names[1] == "energy")
