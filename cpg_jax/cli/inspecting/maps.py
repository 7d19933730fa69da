"""Accounts of images, cubes and data sets."""

import re
from typing import Literal

import numpy as np
from astropy.io import fits

from ...energy.axis import EnergyAxis
from ...files.cuts import kept_energies
from ...files.diffuse import as_intensity
from ...files.fits import is_fits, is_image, open_fits
from ...files.maps import read_planes
from ...files.planes import Content, is_exposure_unit
from ...files.psf_sizes import is_size_map
from ...files.psfs import read_psf
from ...sky.noise import whole_counts
from .account import Account, geometry
from .responses import psf_size

Role = Literal["counts", "exposure", "area", "intensity", "mask", "psf", "template"]

_NAMED: dict[Role, str] = {
    "psf": r"PSF(?![0-3]\W)",  # PSF0 to PSF3 are kinds of the LAT's events
    "exposure": r"EXP(OSURE|O?.?MAP|CUBE|O?(?![A-Z\d]))",
    "mask": "MASK(?!ED)",
}
_BACKGROUND = re.compile("bkg|bgd|background", re.IGNORECASE)
_MANY, _SMOOTH = 100, 0.2  # counts; and the share of their noise below which neighbours are alike
_LEAST_EXPOSURE = 1e7  # cm² s: no image of counts or of their mean has a median so high
_LEAST_LIVE = 0.1  # of the observation's time: a map that peaks lower may not be in seconds


def images(account: Account, hdus: list[int]) -> None:
    for i in hdus:
        header, hdu, is_sizes = fits.Header(), None, False
        if is_fits(account.path):
            with open_fits(account.path) as whole:
                header, is_sizes = whole[i].header, is_image(whole[i]) and is_size_map(whole[i])
                hdu = (whole[i].name or i) if len(hdus) > 1 and i else None
        if is_sizes:
            _size_map(account, hdu)
            continue
        content = read_planes(account.path, None, hdu=hdu)
        role, reason = _role(content, header, account.path.name)
        values, where = content.values, f"Extension {hdu}" if hdu else "It"
        planes = f" with {content.axis or f'{len(values)} planes'}" * (len(values) > 1)
        account.say(
            f"{where} is a {'cube' if planes else 'map'}{planes}: {geometry(content.bins)}. Its "
            f"values run from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}, "
            f"{f'in {content.unit}' if content.unit else 'with no unit'}."
        )
        if missing := int(np.isnan(values).any(axis=0).sum()):
            account.say(f"{missing:,} pixels have no value, and must be masked.")
        account.say(f"It looks like {reason}.")
        _lines(account, content, role, hdu, header.get("EXPOSURE"))


def _size_map(account: Account, hdu: int | str | None) -> None:
    account.say(
        "It is a map of the PSF's radius. The profile is a Gaussian, unless you give gamma."
    )
    account.set("instrument", "psf", account.file(hdu=hdu))
    account.say(f"At its widest: {psf_size(read_psf(account.path, hdu=hdu)).lower()}")


def _role(content: Content, header: fits.Header, file: str) -> tuple[Role, str]:
    values = content.values[np.isfinite(content.values)]
    if not values.size:
        raise ValueError("it has no finite value")
    if content.unit is not None and content.unit.is_equivalent("cm2"):
        return "area", "a map of effective area, by its unit"
    if is_exposure_unit(content.unit):
        return "exposure", "an exposure, by its unit"
    if np.median(values) > _LEAST_EXPOSURE:
        return "exposure", "an exposure in cm² s, by the size of its values"
    if as_intensity(content):
        unit = "" if content.unit else ", taken to be in photons / cm² / s / sr / MeV"
        return "intensity", f"a diffuse model{unit}"
    whole, is_binary = whole_counts(values), np.isin(values, [0, 1]).all()
    is_whole = np.all((whole >= 0) & (whole == np.round(whole)))
    is_noisy = is_whole and _is_noisy(whole)
    suits = {
        "psf": _is_one_source(content.values),
        "exposure": not is_noisy and values.max() > 1 and not _BACKGROUND.search(file),
        "mask": is_binary,
    }
    names = " ".join(
        str(header.get(key, "")) for key in ("EXTNAME", "HDUCLAS1", "HDUCLAS2", "CONTENT")
    )
    for text, where in ((names, "header"), (file, "name")):
        for role, pattern in _NAMED.items():
            if re.search(pattern, text.upper()) and suits[role]:
                return role, f"{'a PSF' if role == 'psf' else f'a map of {role}'}, by its {where}"
    if is_binary and values.mean() > 0.5:
        return "mask", "a mask, as it is mostly 1 and otherwise 0"
    if is_whole and not is_noisy and np.median(whole[whole > 0]) > _MANY:
        return "exposure", "an exposure in seconds, as it is too smooth to be counts"
    if is_whole:
        return "counts", f"{whole.sum():,.0f} counts, as its values are whole numbers"
    return "template", f"a template, or a model of {values.sum():,.6g} counts"


def _is_noisy(whole: np.ndarray) -> bool:
    """Whether neighbours differ about as counts do."""
    filled = (whole[1:] > 0) | (whole[:-1] > 0)
    steps, sizes = abs(np.diff(whole))[filled], (whole[1:] + whole[:-1])[filled] / 2
    return not filled.any() or bool(np.mean(steps > _SMOOTH * np.sqrt(sizes)) > 0.5)


def _is_one_source(planes: np.ndarray) -> bool:
    """Whether it is an image whose rim is far fainter than the whole."""
    if planes.ndim != 3:
        return False
    rim = np.concatenate([planes[:, 0], planes[:, -1], planes[..., 0], planes[..., -1]], axis=1)
    return bool(np.nansum(rim) / rim.size < np.nansum(planes) / planes.size / 2)


def _lines(
    account: Account, content: Content, role: Role, hdu: int | str | None, seconds: object
) -> None:
    file, axis = account.file(hdu=hdu), content.axis
    if len(content.values) > 1 and axis is None:
        account.say("It does not say the energies of its planes, so band must choose among them.")
        file = account.file(hdu=hdu, band="sum" if role in ("counts", "template") else 0)
    if role == "psf":
        account.set("instrument", "psf", file)
        account.say(psf_size(read_psf(account.path, hdu=hdu)))
        return
    if len(content.values) > 1 and axis is not None:
        is_mean = role in ("exposure", "area")
        account.needs_band((axis.edges[axis.edges > 0][0], axis.edges[-1]), is_mean)
        if role in ("counts", "template"):
            account.say(f"The planes in the band are summed. Its edges are {axis.listed_edges()}.")
        elif is_mean:
            account.say("It is averaged over the sources' spectrum in the band.")
    if role == "counts":
        account.set("data", "counts", file)
        account.counts_are_in(axis.edges if axis else kept_energies(content.cube.cuts))
        if content.bins is None:
            example = {"shape": content.values.shape[1:], "bin_size": 0.1}
            account.ask("data", "bins", example, "Where does the image lie on the sky?")
    elif role in ("exposure", "area"):
        account.say("It is brought to the counts' pixels, keeping its mean.")
        _exposure(account, content, role, file, seconds if isinstance(seconds, int | float) else 0)
    elif role == "mask":
        good = int(np.nanmean(content.values) > 0.5)
        start, image = len(account.lines), content.values[0]
        account.set("data.mask", "file", file)
        account.set("data.mask", "good", good, "the value of most pixels")
        if image.ndim == 2 and np.all(image[[0, 0, -1, -1], [0, -1, 0, -1]] == good):
            middle = image[tuple(slice(side // 4, side - side // 4) for side in image.shape)]
            if np.mean(middle == good) < 0.5:
                account.doubt(account.lines[start:], "Is the rim to be fitted, or the middle?")
    elif role == "intensity":
        account.say("It is integrated over the band with the exposure, and passed through the PSF.")
        account.poisson("diffuse", file)
    else:
        account.say(
            "It is brought to the counts' pixels, keeping its sum unless it is per solid angle."
        )
        account.poisson("background", file)


def _exposure(account: Account, content: Content, role: Role, file: object, seconds: float) -> None:
    """``seconds`` is the time in its header, or zero."""
    time = f"{seconds:.7g} s" if seconds > 0 else "… s"
    if role == "area":
        account.set("instrument", "effective_area", file)
        if seconds > 0:
            account.set("instrument", "exposure", time, "from the map's header")
        else:
            account.ask("instrument", "exposure", time, "How long was the observation?")
    elif content.unit is None and np.nanmax(content.values) < _LEAST_LIVE * seconds:
        account.say(f"It has no unit, and is far below the {time} in its header.")
        account.ask("instrument", "exposure", file, "Is the map in seconds?")
        account.ask("instrument", "effective_area", file, "Or is it in cm², as SOXS writes it?")
        account.ask("instrument", "exposure", time, "with the line above")
    else:
        account.set("instrument", "exposure", file)


def _usable_edges(account: Account, axis: EnergyAxis) -> np.ndarray:
    """The edges in energy of the planes that a data set's safe mask keeps anywhere."""
    with open_fits(account.path) as hdus:
        has_mask = "MASK_SAFE" in hdus and is_image(hdus["MASK_SAFE"])
        safe = hdus["MASK_SAFE"].data if has_mask else np.ones(1)
    kept = np.broadcast_to(
        np.reshape(safe, (len(safe) if safe.ndim > 2 else 1, -1)).any(axis=1), len(axis)
    )
    return np.unique([axis.low[kept], axis.high[kept]])


def dataset(account: Account, _: list[int]) -> None:
    counts = read_planes(account.path, None, hdu="COUNTS")
    axis = counts.axis
    with open_fits(account.path) as hdus:
        names = [
            name for name in ("EXPOSURE", "PSF", "EDISP", "BACKGROUND", "MASK_SAFE") if name in hdus
        ]
    account.say(f"It is a Gammapy MapDataset: {geometry(counts.bins)}, with {', '.join(names)}.")
    if axis is not None:
        account.say(
            f"It has {np.nansum(counts.values):,.0f} counts. Its edges are {axis.listed_edges()}."
        )
    account.needs_band(None if axis is None else axis.ends)
    account.counts_are_in(None if axis is None else _usable_edges(account, axis))
    account.set("data", "dataset", account.file())
    if "BACKGROUND" in names:
        account.poisson("background", account.file())
