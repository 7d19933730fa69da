"""Accounts of PSFs, effective areas and stored responses."""

import contextlib

import numpy as np
from astropy import units

from ...energy.acceptance import Matrix
from ...energy.band import Band, shown
from ...files import gadf, lat
from ...files.access import PathLike
from ...files.areas import APERTURE_COLUMNS, arf_areas, icecube_areas
from ...files.fits import flag, has_columns, open_fits, read_column, table_with
from ...files.matrices import has_area, read_matrix, true_energies
from ...files.psf_series import axes_of, series_in
from ...files.psfs import read_psf
from ...files.responses import load_response
from ...files.tables import open_tables
from ...instrument.profiles import Profiles
from ...instrument.psf import PSF
from .account import Account, geometry

_AVERAGED = "It is averaged over the counts from the sources' spectrum in the band."


def _angle(degrees: float) -> str:
    return f"{degrees:.3g}°" if degrees >= 0.02 else f"{degrees * 3600:.3g}″"


def psf_size(psf: PSF) -> str:
    return f"Half of the photons are within {_angle(psf.containment(0.5))}."


def _in_energy(account: Account, profiles: Profiles, ends: tuple[float, float]) -> None:
    low, high = ends * units.keV
    psf = profiles.in_band(Band(low, high, 2.0))
    account.say(
        "{} For E^-2 from {} to {}: {}".format(_AVERAGED, *shown(*ends), psf_size(psf).lower())
    )
    account.needs_band(ends)


def plain_psf(account: Account, _: list[int]) -> None:
    account.set("instrument", "psf", account.file())
    account.say(f"It is a PSF. {psf_size(read_psf(account.path))}")


def psf_series(account: Account, found: list[int]) -> None:
    with open_fits(account.path) as hdus:
        angles, energies = axes_of(series_in(hdus))
    account.say(f"It has images of the PSF at {len(angles)} angle(s) and {len(energies)} energies.")
    if len(energies) == 1:
        return plain_psf(account, found)
    account.say(_AVERAGED)
    account.set("instrument", "psf", account.file())
    account.needs_band((energies[0][0], energies[-1][1]))


def gtpsf(account: Account, _: list[int]) -> None:
    account.set("instrument", "psf", account.file())
    with open_fits(account.path) as hdus:
        profiles = lat.gtpsf_profiles(hdus)
    axis = profiles.density.axis
    account.say(f"It is a PSF from gtpsf, at {axis}, out to {profiles.radius[-1]:.3g}°.")
    _in_energy(account, profiles, (axis.low.min(), axis.high.max()))


def lat_psf(account: Account, _: list[int]) -> None:
    with open_fits(account.path) as hdus:
        types = list(lat.event_types(hdus))
    account.say(
        f"It is Fermi-LAT's calibration of the PSF, for the event types {', '.join(types)}."
    )
    account.say(f"{_AVERAGED} Inclinations are weighted roughly: gtpsf's output is more exact.")
    account.set("instrument", "psf", account.file(event_type="all"), "or those that you selected")
    account.needs_band(None)


def gadf_psf(account: Account, _: list[int]) -> None:
    account.set("instrument", "psf", account.file())
    with open_fits(account.path) as hdus:
        profiles = gadf.read_profiles(hdus, None)
    assert profiles.off_axis is not None
    account.say(f"It has a GADF PSF, out to {profiles.off_axis[-1]:.3g}° off axis. {_AVERAGED}")
    account.needs_band(profiles.density.axis.ends)


def gadf_area(account: Account, _: list[int]) -> None:
    account.set("instrument", "effective_area", account.file())
    with open_fits(account.path) as hdus:
        found, center, safe = (
            gadf.read_acceptance(hdus),
            gadf.pointing_of(hdus),
            gadf.safe_range(hdus),
        )
    assert found is not None
    acceptance, ends = found[0], found[0].area.axis.ends
    account.say(
        f"It has a GADF effective area of up to {acceptance.area.values.max():.3g} cm², with "
        f"{'its' if acceptance.dispersion else 'no'} energy dispersion."
    )
    if center is None:
        account.say(
            "It has no pointing, so it takes that of the events, or else the image's middle."
        )
    else:
        account.say(f"It points at RA {center.ra.deg:.4f}, Dec {center.dec.deg:.4f}.")
    ends = max(ends[0], safe[0]), min(ends[1], safe[1])
    account.say("It can be used from {} to {}.".format(*shown(*ends)))
    account.needs_band(ends)


def gadf_background(account: Account, _: list[int]) -> None:
    account.say("It has a GADF model of the background, which a run's events place on the sky.")
    start = len(account.lines)
    account.poisson("background", account.file())
    if not any("events" in holdings for holdings in account.holdings.values()):
        account.doubt(account.lines[start:], "It needs data.events")


def arf(account: Account, _: list[int]) -> None:
    with open_fits(account.path) as hdus:
        table = table_with(hdus, "SPECRESP")
        is_vignetted = flag("VIGNAPP", table, hdus)
        axis, peak = true_energies(table), np.nanmax(read_column(table, "SPECRESP", "cm2"))
    account.say(f"It is an OGIP ARF of up to {peak:.4g} cm², in {axis}. Give its matrix as rmf.")
    if any(has_columns(table, [name]) for name in APERTURE_COLUMNS):
        account.say("It records the PSF's share in its region, which is taken out.")
    elif is_vignetted:
        account.say("It has its source's vignetting in it: make it without, or give vignetted.")
    else:
        account.say("It must be for a source on axis, with no extraction region: it does not say.")
    account.needs_band(axis.ends)
    rmf = _plain_matrix(account)
    if has_columns(table, ["CORRVIGN"]):
        account.say(
            "It has its source's vignetting in it, so it needs one more key. That is vignetted = "
            "false for a vignetted exposure map, as eSASS writes; or true for one that is not, or "
            "that was rescaled to the live time at this source."
        )
        value, question = account.file(rmf=rmf, vignetted=False), "Is the exposure map vignetted?"
        return account.ask("instrument", "effective_area", value, question)
    account.set("instrument", "effective_area", account.file(rmf=rmf))
    with open_fits(account.path) as hdus:
        arf_areas(hdus, None if rmf is None else _matrix_in(rmf), None)  # for its refusals


def _matrix_in(path: PathLike) -> Matrix:
    with open_fits(path) as hdus:
        return read_matrix(hdus)


def _plain_matrix(account: Account) -> str | None:
    """The one matrix among the files, if it has no area in it."""
    with contextlib.suppress(ValueError):
        if (rmf := account.only("matrix")) and not has_area(_matrix_in(rmf)):
            return rmf
    return None


def matrix(account: Account, _: list[int]) -> None:
    found = _matrix_in(account.path)
    lows, highs = zip(found.true.ends, found.measured.ends, strict=True)
    account.say(f"It is an OGIP matrix of {found.true}, and {len(found.measured)} channels.")
    if has_area(found):
        account.say("It has the effective area in it.")
        account.set("instrument", "effective_area", account.file())
        account.needs_band((max(lows), min(highs)))
    else:
        account.say("It has no area in it, so it goes with an ARF, or gives events their energies.")
        if account.only("arf"):
            account.needs_band((max(lows), min(highs)))
        else:
            value = {"file": "your.arf", "rmf": account.file()}
            account.ask("instrument", "effective_area", value, "Which is the ARF?")


def vignetting(account: Account, _: list[int]) -> None:
    account.say("It is a table of vignetting, which is averaged over azimuth and the band.")
    account.set("instrument", "vignetting", account.file())
    account.needs_band(None)


def icecube_area(account: Account, found: list[int]) -> None:
    with open_tables(account.path) as hdus:
        areas, edges = icecube_areas(hdus[found[0]])
    account.say(
        f"It is IceCube's effective area, in {areas.axis} and {edges.size - 1} of declination. "
        "Neutrinos of every energy are counted, and the band only says where flux is quoted."
    )
    account.set("instrument", "effective_area", account.file())
    account.needs_band(areas.axis.ends)


def stored(account: Account, _: list[int]) -> None:
    response = load_response(account.path)
    where = geometry(getattr(response, "bins", None))
    account.say(f"It is a cpg_jax response with {response.eps.size} nodes: {where}.")
    if folding := getattr(response, "folding", None):
        account.say("It is in bands. Give [band] the spectrum and the flux that it was built for.")
        account.needs_bands(folding.bands.tolist())
    account.ask("components.sources", "kind", "population", "What are the population's priors?")
    account.ask("components.sources", "response", account.file(), "with the line above")
