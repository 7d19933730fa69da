"""Small files like those that missions write, and configs that read them."""

import json

import numpy as np
from astropy.io import fits

from cpg_jax.config.config import Config

GALACTIC, TANGENT = ("GLON-CAR", "GLAT-CAR"), ("RA---TAN", "DEC--TAN")
SKY = """
[components.sky]
kind = "diffuse"
template = "uniform"
margin = 0
norm = { log_uniform = [1e-20, 1e6] }
"""


def header(shape, size, center, axes=GALACTIC, **more):
    cards = fits.Header(more)
    for i, step in enumerate((-size, size), start=1):
        cards[f"CTYPE{i}"], cards[f"CRVAL{i}"], cards[f"CDELT{i}"] = (
            axes[i - 1],
            center[i - 1],
            step,
        )
        cards[f"CRPIX{i}"] = (shape[-i] + 1) / 2
    return cards


def table(name, columns, **keywords):
    """``columns`` maps a name to its values, or to its values and their unit."""
    pairs = {
        key: given if isinstance(given, tuple) else (given, None) for key, given in columns.items()
    }
    arrays = [np.asarray(values) for values, _ in pairs.values()]
    kinds = [(key, a.dtype, a.shape[1:]) for key, a in zip(pairs, arrays, strict=True)]
    hdu = fits.BinTableHDU(np.rec.fromarrays(arrays, dtype=kinds), name=name)
    for column, (_, unit) in zip(hdu.columns, pairs.values(), strict=True):
        column.unit = unit
    hdu.header.update(keywords)
    return hdu


def save(path, *hdus):
    first = [] if isinstance(hdus[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]
    fits.HDUList([*first, *hdus]).writeto(path, output_verify="ignore", overwrite=True)
    return path


def counts_cube(path, values, cards, gev):
    """As gtbin writes one, with its edges in keV."""
    edges = np.asarray(gev, "f4") * np.float32(1e6)
    bounds = table("EBOUNDS", {"E_MIN": (edges[:-1], "keV"), "E_MAX": (edges[1:], "keV")})
    return save(path, fits.PrimaryHDU(values, cards), bounds)


def cube_at(path, values, cards, mev):
    """As gtexpcube2 writes one, and as the diffuse models are."""
    return save(path, fits.PrimaryHDU(values, cards), table("ENERGIES", {"Energy": mev}))


def gaussian(radius, sigma):
    """Per steradian, for degrees."""
    return np.exp(-((radius / sigma) ** 2) / 2) / (2 * np.pi * np.radians(sigma) ** 2)


def gtpsf(path, mev, sigmas, exposure, widest=3.0):
    theta = np.append(0, np.geomspace(1e-3, widest, 199))
    profiles = gaussian(theta, np.asarray(sigmas)[:, None])
    psf = table("PSF", {"Energy": mev, "Exposure": exposure, "Psf": profiles})
    return save(path, psf, table("THETA", {"Theta": theta}))


def config(folder, text, **options):
    text += "" if "[response]" in text else "\n[response]\naccuracy = 0.02\n"  # to be quick
    (folder / "c.toml").write_text(text, encoding="utf-8")
    return Config(folder / "c.toml", **options)


def model_of(folder, text):
    return config(folder, text).model(lambda _: None, False)


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))
