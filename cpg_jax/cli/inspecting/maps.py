"""Accounts of images, cubes and data sets."""

import re
from typing import Literal

import numpy as np

from ...files.diffuse import as_intensity
from ...files.fits import is_fits, open_fits
from ...files.maps import read_planes
from ...files.planes import Content, is_exposure_unit
from ...files.psfs import read_psf
from ...sky.noise import whole_counts
from .account import Account, geometry
from .responses import psf_size

Role = Literal["counts", "exposure", "intensity", "mask", "psf", "template"]

_NAMED: dict[Role, str] = {"psf": "PSF", "exposure": r"EXP(O|MAP|CUBE|[^A-Z]|$)", "mask": "MASK"}
_MANY, _SMOOTH = 100, 0.2  # counts; and the share of their noise below which neighbours are alike
_LEAST_EXPOSURE = 1e7  # cm² s: no image of counts or of their mean has a median so high


def images(account: Account, hdus: list[int]) -> None:
    for i in hdus:
        names, hdu = "", None
        if is_fits(account.path):
            with open_fits(account.path) as whole:
                keys = "EXTNAME", "HDUCLAS1", "HDUCLAS2", "CONTENT"
                names = " ".join(str(whole[i].header.get(key, "")) for key in keys)
                hdu = (whole[i].name or i) if len(hdus) > 1 and i else None
        content = read_planes(account.path, None, hdu=hdu)
        role, reason = _role(content, names, account.path.name)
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
        _lines(account, content, role, hdu)


def _role(content: Content, names: str, file: str) -> tuple[Role, str]:
    values = content.values[np.isfinite(content.values)]
    if not values.size:
        raise ValueError("it has no finite value")
    if is_exposure_unit(content.unit):
        return "exposure", "an exposure, by its unit"
    if np.median(values) > _LEAST_EXPOSURE:
        return "exposure", "an exposure in cm² s, by the size of its values"
    if as_intensity(content):
        unit = "" if content.unit else ", taken to be in photons / cm² / s / sr / MeV"
        return "intensity", f"a diffuse model{unit}"
    is_binary = np.isin(values, [0, 1]).all()
    for text, where in ((names, "header"), (file, "name")):
        for role, pattern in _NAMED.items():
            if re.search(pattern, text.upper()) and (role != "mask" or is_binary):
                return role, f"{'a PSF' if role == 'psf' else f'a map of {role}'}, by its {where}"
    if is_binary and values.mean() > 0.5:
        return "mask", "a mask, as it is mostly 1 and otherwise 0"
    whole = whole_counts(values)
    if np.all((whole >= 0) & (whole == np.round(whole))):
        typical, step = np.median(whole), np.median(abs(np.diff(whole))) if whole.size > 1 else 1
        if typical > _MANY and step < _SMOOTH * np.sqrt(typical):
            return "exposure", "an exposure in seconds, as it is too smooth to be counts"
        return "counts", f"{whole.sum():,.0f} counts, as its values are whole numbers"
    return "template", f"a template, or a model of {values.sum():,.6g} counts"


def _lines(account: Account, content: Content, role: Role, hdu: int | str | None) -> None:
    file, axis = account.file(hdu=hdu), content.axis
    if len(content.values) > 1 and axis is None:
        account.say("It does not say the energies of its planes, so band must choose among them.")
        file = account.file(hdu=hdu, band="sum" if role in ("counts", "template") else 0)
    if role == "psf":
        account.say(psf_size(read_psf(account.path, hdu=hdu)))
        account.set("instrument", "psf", file)
        return
    if len(content.values) > 1 and axis is not None:
        is_mean = role == "exposure"
        account.needs_band((axis.edges[axis.edges > 0][0], axis.edges[-1]), is_mean)
        if role in ("counts", "template"):
            account.say(f"The planes in the band are summed. Its edges are {axis.listed_edges()}.")
        elif is_mean:
            account.say("It is averaged over the sources' spectrum in the band.")
    if role == "counts":
        account.set("data", "counts", file)
        if content.bins is None:
            account.offer(
                "data",
                "bins",
                {"shape": content.values.shape[1:], "bin_size": 0.1},
                "give its geometry",
            )
    elif role == "exposure":
        account.say("It is brought to the counts' pixels, keeping its mean.")
        account.set("instrument", "exposure", file)
    elif role == "mask":
        good = int(np.nanmean(content.values) > 0.5)
        account.set("data.mask", "file", file)
        account.set(
            "data.mask", "good", good, "the value of most pixels: check that those are to be fitted"
        )
    elif role == "intensity":
        account.say("It is integrated over the band with the exposure, and passed through the PSF.")
        account.poisson("diffuse", file)
    else:
        account.say(
            "It is brought to the counts' pixels, keeping its sum unless it is per solid angle."
        )
        account.poisson("background", file)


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
    account.set("data", "dataset", account.file())
    if "BACKGROUND" in names:
        account.poisson("background", account.file())
