"""Accounts of event lists, catalogues and other small tables."""

import contextlib
import math
from collections import Counter

import numpy as np
from astropy.io import fits

from ...energy.band import shown
from ...files.access import read_text
from ...files.channels import event_energies, mission_of
from ...files.events import is_icecube
from ...files.exposures import livetime_in, read_livetime
from ...files.fits import Hdu, column_unit, is_understood, parse_unit
from ...files.positions import positions, sky_columns
from ...files.regions import parse_regions
from ...files.spectra import read_isotropic, spectrum_columns
from ...files.tables import open_tables
from ...sky.healpix import HealpixBins
from ...sky.spaces import SPHERE
from ...types import Record
from .account import Account

_WIDE = 15.0  # degrees from the middle, past which HEALPix suits better than a tangent plane
_SIDE = 32  # bins along a suggested grid
_LISTED = 30  # columns


def _places(table: Hdu, hdus: fits.HDUList) -> tuple[np.ndarray, str]:
    """As unit vectors, in the frame that the columns are in, if that is Galactic, or equatorial."""
    is_galactic = any(pair[0].upper() in ("L", "LII", "GLON") for pair in sky_columns(table))
    frame = "galactic" if is_galactic else "equatorial"
    points = SPHERE.embed(*positions(table, hdus, HealpixBins(1, frame=frame), None))
    return points[:, np.isfinite(points[0])], frame


def _columns(table: Hdu) -> str:
    names = table.columns.names
    return ", ".join(names[:_LISTED]) + ", …" * (len(names) > _LISTED)


def _grid(points: np.ndarray, frame: str) -> Record:
    """Bins that hold most of the events."""
    middle = np.median(points, axis=1)
    middle /= max(np.linalg.norm(middle), 1e-300)
    radius = float(np.quantile(SPHERE.arc(np.linalg.norm(points.T - middle, axis=1)), 0.9))
    if radius > _WIDE:
        return {"nside": 32, "frame": frame}
    center = [round(float(angle), 4) for angle in SPHERE.coordinates(middle)]
    size = float(f"{max(math.sqrt(2) * radius / _SIDE, 1e-4):.2g}")
    return {"shape": _SIDE, "bin_size": size, "center": center, "frame": frame}


def events(account: Account, found: list[int]) -> None:
    with open_tables(account.path) as hdus:
        table = hdus[found[0]]
        mission = mission_of(table, hdus)
        account.say(
            f"It has {len(table.data):,} events{f' from {mission}' * bool(mission)}, "
            f"with the columns {_columns(table)}."
        )
        rmf = None if _has_energies(table, hdus) else account.only("matrix")
        hdu = table.name if len(found) > 1 else None
        account.set("data", "events", account.file(hdu=hdu, rmf=rmf))
        with contextlib.suppress(ValueError):
            account.say(
                f"Its live time is {livetime_in(hdus):,.6g} s, which needs an effective area."
            )
            account.set("instrument", "exposure", account.file(), "its live time", is_fallback=True)
        _energies(account, table, hdus, rmf)
        points, frame = _places(table, hdus)
        if points.size and any(line.key == "events" for line in account.live_lines()):
            account.set("data", "bins", _grid(points, frame), "make bins wider than the PSF")


def _has_energies(table: Hdu, hdus: fits.HDUList) -> bool:
    with contextlib.suppress(ValueError):
        return bool(event_energies(table, hdus, None))
    return False


def _energies(account: Account, table: Hdu, hdus: fits.HDUList, rmf: str | None) -> None:
    if is_icecube(table):
        account.say("They are as IceCube releases them. With its effective area, all are kept.")
        account.poisson("atmosphere", "scrambled")
        return
    try:
        values, unit, source, _ = event_energies(table, hdus, rmf)
    except ValueError as error:
        account.say(f"They cannot be cut in energy: {error}.")
        return
    if (values := values[values > 0]).size and unit is not None and unit.is_equivalent("keV"):
        ends = values.min() * unit.to("keV"), values.max() * unit.to("keV")
        account.say("Energies are from {}, and run from {} to {}.".format(source, *shown(*ends)))
        account.needs_band(ends if ends[0] < ends[1] else None, spectrum=False)
    else:
        account.say(f"Energies are from {source}, whose unit is not known.")


def catalogue(account: Account, found: list[int]) -> None:
    with open_tables(account.path) as hdus:
        table = hdus[found[0]]
        account.say(
            f"It is a table of {len(table.data):,} rows, with the columns {_columns(table)}."
        )
        _places(table, hdus)
        names = table.columns.names
        fluxes = [name for name in names if name.upper().startswith(("FLUX", "ML_FLUX"))]
        radii = [
            name
            for name in names
            if name.upper() in ("RADIUS", "R")
            and is_understood(parse_unit(column_unit(table, name)))
        ]
    account.say("It has positions and no energies, so it looks like a catalogue.")
    account.say(
        "If its sources were found in this image, give it to the population as its detections, in "
        "place of a mask."
    )
    question = "Are its sources to be masked" + ("?" if radii else ", and how widely?")
    account.ask("data.mask", "catalogue", account.file(radius=[*radii, "… arcsec"][0]), question)
    account.ask("data.mask", "holes", "independent", "Were they found in other data?")
    if fluxes:
        account.ask("report", "catalogue", account.file(flux=fluxes[0]), "Are they to be plotted?")
    account.ask("data", "events", account.file(), "Or are its rows photons?")


def uptime(account: Account, _: list[int]) -> None:
    account.say(
        f"It is a table of runs, which add up to {read_livetime(account.path) / 86400:.5g} days."
    )
    account.set("instrument", "exposure", account.file())


def spectrum(account: Account, found: list[int]) -> None:
    with open_tables(account.path) as hdus:
        table = hdus[found[0]]
        energy, density = spectrum_columns(table)
        unit = column_unit(table, energy)
    account.say(f"It looks like a spectrum of {len(table.data)} rows: {density} against {energy}.")
    if not unit:
        account.say(
            "It names no units. If isotropic, it is in MeV and photons / cm² / s / sr / MeV."
        )
    value = account.file(unit=None if unit else "keV")
    account.ask("band", "spectrum", value, "Is it the sources', in place of a photon index?")
    with contextlib.suppress(ValueError):
        axis = read_isotropic(account.path).axis
        account.say(f"As isotropic emission it has {axis}, and is integrated with the exposure.")
        account.poisson("isotropic", account.file())


def regions(account: Account, _: list[int]) -> None:
    shapes = parse_regions(read_text(account.path))
    kinds = Counter(type(shape.region).__name__.removesuffix("Region") for shape in shapes)
    listed = ", ".join(
        f"{n} of {kind.replace('Sky', ' on the sky').replace('Pixel', ' in pixels').lower()}"
        for kind, n in kinds.items()
    )
    holes = sum(shape.is_hole for shape in shapes)
    account.say(f"It has regions: {listed}. {holes} are marked as cut out.")
    account.set("data.mask", "exclude", account.file(), "to leave them out")
    account.ask("data.mask", "keep", account.file(), "Or are they all that is to be fitted?")
