"""PSFs, from any kind of file."""

from collections.abc import Sequence
from typing import Any

from astropy.io import fits

from ..energy.acceptance import ByEnergy
from ..energy.band import Band
from ..instrument.profiles import Profiles, refuse_if_cut_short
from ..instrument.psf import PSF
from ..sky.gammapy import is_from_gammapy
from ..sky.maps import SkyMap
from . import gadf, lat
from .access import PathLike, reading
from .datasets import psf_map_profiles
from .fits import Hdu, choose_hdu, is_fits, is_image, open_fits
from .psf_images import detector_psf, sky_psf
from .psf_series import series_in, series_psf
from .psf_sizes import is_size_map, scaled_psf
from .radial_table import read_radial_table


def read_psf(
    path: PathLike | Any,
    *,
    unit: str | None = None,
    hdu: int | str | None = None,
    band: Band | None = None,
    event_type: str | Sequence[str] | None = None,
    exposure: SkyMap | float | None = None,
    center: str | Sequence[float] | None = None,
    fraction: float | None = None,
    gamma: float | None = None,
) -> PSF:
    """A PSF from a file, or from a Gammapy ``PSFMap``.

    The file is a text table of radius and density; a FITS image; a series of images by angle and
    energy, as NuSTAR's and eROSITA's are; a map of the PSF's radius; the output of ``gtpsf``;
    Fermi-LAT's calibration file; or a Cherenkov telescope's GADF file.

    Args:
        path: the file, or the ``PSFMap``.
        unit: of the radius or the pixel size, if the file names none: deg, arcmin, arcsec or rad.
        hdu: the FITS extension of a single image or table.
        band: for a table in energy, which is averaged over the counts from this band's spectrum.
        event_type: for the LAT's calibration file: such as ``"PSF3"``, a list, or ``"all"``.
        exposure: for that file and for a series, which have none: a cube's from ``read_exposure``,
            or an area from ``read_area``, by which to weight the energies.
        center: the source's place in an image: ``"crpix"``, ``"middle"``, ``"centroid"``, or its
            pixel's (x, y) counted from 1. By default it is as the header says.
        fraction: for a map of radii with no ``ECF``: the share of the photons that they enclose.
        gamma: for such a map: the γ of a King profile. By default the profile is a Gaussian.
    """
    if is_from_gammapy(path):
        return psf_map_profiles(path).in_band(band)
    with reading(path) as path:
        sizes = {"fraction": fraction, "gamma": gamma}
        if not is_fits(path):
            _refuse_unused("a radial table", event_type=event_type, center=center, **sizes)
            return read_radial_table(path, unit)
        with open_fits(path) as hdus:
            if profiles := _profiles(hdus, hdu, event_type, exposure):
                _refuse_unused("a table in energy", unit=unit, center=center, **sizes)
                psf = profiles.in_band(band)
                refuse_if_cut_short(profiles, psf)
                return psf
            _refuse_unused("an image", event_type=event_type)
            if series := series_in(hdus):
                _refuse_unused("a series of images", center=center, **sizes)
                if hdu is not None:
                    return detector_psf(choose_hdu(hdus, hdu, is_image, "an image"), unit)
                return series_psf(series, hdus, unit, band, _by_energy(exposure))
            image = _only_image(hdus, hdu)
            if is_size_map(image) or fraction is not None:
                _refuse_unused("a map of the PSF's radius", center=center)
                return scaled_psf(image, hdus, unit, fraction, gamma)
            _refuse_unused("an image", gamma=gamma)
            return sky_psf(image, hdus, unit, center)


def _only_image(hdus: fits.HDUList, hdu: int | str | None) -> Hdu:
    names = [one.name or str(i) for i, one in enumerate(hdus) if is_image(one)]
    if hdu is None and len(names) > 1:
        raise ValueError(f"{', '.join(names)} each hold an image: choose with hdu")
    return choose_hdu(hdus, hdu, is_image, "an image")


def _refuse_unused(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"it is {kind}, for which {name} means nothing: leave that out")


def _profiles(
    hdus: fits.HDUList,
    hdu: int | str | None,
    event_type: str | Sequence[str] | None,
    exposure: SkyMap | float | None,
) -> Profiles | None:
    """If the PSF is a table in energy."""
    if hdu is not None and is_image(choose_hdu(hdus, hdu, lambda _: True, "a PSF")):
        return None
    if tables := lat.event_types(hdus):
        chosen = [name for name, table in tables.items() if hdu is not None and table is hdus[hdu]]
        return lat.calibration_profiles(hdus, event_type or chosen or None, _by_energy(exposure))
    if not (lat.is_gtpsf(hdus) or gadf.tables_of(hdus, gadf.PSFS)):
        return None
    _refuse_unused("made for one selection of events", event_type=event_type)
    return lat.gtpsf_profiles(hdus) if lat.is_gtpsf(hdus) else gadf.read_profiles(hdus, hdu)


def _by_energy(exposure: SkyMap | float | None) -> ByEnergy | None:
    acceptance = getattr(getattr(exposure, "averaged", None), "acceptance", None)
    return acceptance and acceptance.area
