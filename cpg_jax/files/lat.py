"""Fermi-LAT's PSFs: the output of gtpsf, and the calibration file."""

from collections.abc import Sequence

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ..energy.acceptance import Acceptance, ByEnergy
from ..energy.axis import EnergyAxis, axis_of_gammapy
from ..energy.spectra import between
from ..guards import is_word, one_of
from ..instrument.profiles import Profiles
from .fits import Hdu, has_columns, is_table, read_column
from .gadf import gammapy

_PER_DECADE = 40  # energies at which the calibration is evaluated
_RADII = np.append(0, np.geomspace(1e-3, 90, 500))
_EDGE_OF_VIEW = 0.2  # the cosine of the inclination at which the LAT's area falls to nothing
_DIVISIONS = 8  # of each step in radius of a gtpsf table, across which it is a power law


def is_gtpsf(hdus: fits.HDUList) -> bool:
    return "THETA" in hdus and any(is_table(h) and has_columns(h, ["Energy", "Psf"]) for h in hdus)


def gtpsf_profiles(hdus: fits.HDUList) -> Profiles:
    def table(name: str, units: dict[str, str | None]) -> Hdu:
        """A table as Gammapy needs it, which knows one letter case and no units."""
        columns = {key: read_column(hdus[name], key, unit) for key, unit in units.items()}
        return fits.BinTableHDU(Table(columns), name=name)

    psf = table("PSF", {"Energy": "MeV", "Exposure": None, "Psf": "sr-1"})
    tidied = fits.HDUList([fits.PrimaryHDU(), psf, table("THETA", {"Theta": "deg"})])
    with gammapy("irf") as irf:
        found = irf.PSFMap.from_hdulist(tidied, format="gtpsf")
    axes = found.psf_map.geom.axes
    axis, radius = axis_of_gammapy(axes["energy_true"]), axes["rad"].center.to_value("deg")
    density = found.psf_map.quantity.to_value("sr-1").reshape(len(axis), 1, -1, 1).clip(0)
    shares = np.arange(_DIVISIONS) / _DIVISIONS
    fine = between(density[:, :, :-1], density[:, :, 1:], shares).reshape(len(axis), 1, -1)
    exposure = np.asarray(found.exposure_map.data, float).reshape(-1, 1)
    return Profiles(
        np.append(radius[:-1, None] + np.diff(radius)[:, None] * shares, radius[-1]),
        ByEnergy(axis, np.concatenate([fine, density[:, :, -1]], axis=2), mixed=True),
        Acceptance(ByEnergy(axis, exposure)),
    )


def event_types(hdus: fits.HDUList) -> dict[str, Hdu]:
    """The tables of a calibration file, by FRONT, BACK, PSF0, …."""
    tables = [hdu for hdu in hdus if is_table(hdu) and has_columns(hdu, ["SCORE", "GTAIL"])]
    return {table.name.upper().removeprefix("RPSF").strip("_"): table for table in tables}


def calibration_profiles(
    hdus: fits.HDUList, event_type: str | Sequence[str] | None, exposure: ByEnergy | None
) -> Profiles:
    """Event types count alike. Inclinations count by how far their cosine is above 0.2, which is
    roughly how the area and the live time share out a long survey's events."""
    tables = event_types(hdus)
    if event_type is None and len(tables) > 1:
        raise ValueError(
            f"it has the event types {', '.join(tables)}: give event_type as one of them, a list, "
            'or "all"'
        )
    names = [event_type] if isinstance(event_type, str) else list(event_type or tables)
    names = (
        list(tables)
        if is_word(event_type, "all")
        else [one_of("event_type", n, tables) for n in names]
    )
    low, high = (
        read_column(tables[names[0]], n, "keV", "MeV").ravel() for n in ("ENERG_LO", "ENERG_HI")
    )
    steps = round(_PER_DECADE * np.log10(high[-1] / low[0]))
    axis = EnergyAxis.of_edges(np.geomspace(low[0], high[-1], steps + 1))
    density = np.mean([_of_one_type(hdus, name, tables[name], axis.middles) for name in names], 0)
    weights = exposure or ByEnergy(axis, np.ones((len(axis), 1)))
    return Profiles(_RADII, ByEnergy(axis, density[:, None]), Acceptance(weights))


def _of_one_type(hdus: fits.HDUList, name: str, table: Hdu, energies: np.ndarray) -> np.ndarray:
    """Per steradian, at each energy and radius: a core and a tail, in a radius that is scaled."""
    scaling = "_".join(filter(None, ["PSF_SCALING_PARAMS", name]))
    if scaling not in hdus or (scales := read_column(hdus[scaling], "PSFSCALE").ravel()).size != 3:
        raise ValueError(
            f"it needs an extension {scaling} with three numbers, as Pass 8 files have"
        )
    scale = np.hypot(scales[0] * (energies / 1e5) ** -abs(scales[2]), scales[1])[:, None]  # radians
    plane = np.searchsorted(read_column(table, "ENERG_LO", "keV", "MeV").ravel()[1:], energies)
    low, high = (read_column(table, n).ravel() for n in ("CTHETA_LO", "CTHETA_HI"))
    weights = (high - low) * np.maximum((low + high) / 2 - _EDGE_OF_VIEW, 0)
    names = "NTAIL", "SCORE", "STAIL", "GCORE", "GTAIL"
    parameters = [read_column(table, n).reshape(low.size, -1)[:, plane, None] for n in names]

    def king(sigma: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        width, gamma = sigma * scale, np.maximum(gamma, 1.001)
        shape = (1 + np.radians(_RADII) ** 2 / (2 * gamma * width**2)) ** -gamma
        return (1 - 1 / gamma) * shape / (2 * np.pi * width**2)

    total = np.zeros((energies.size, _RADII.size))
    for weight, n_tail, s_core, s_tail, g_core, g_tail in zip(weights, *parameters, strict=True):
        in_core = 1 / (1 + n_tail * (s_tail / s_core) ** 2)
        density = in_core * king(s_core, g_core) + (1 - in_core) * king(s_tail, g_tail)
        radians = np.radians(_RADII)
        total += (
            weight * density / np.trapezoid(2 * np.pi * np.sin(radians) * density, radians)[:, None]
        )
    return total / weights.sum()
