"""One 15′ pointing of 500 ks in 0.5 to 2 keV, and the files that a pipeline would make of it.

Positions are in arcseconds from the aim point, and fluxes in erg / cm² / s.
"""

from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import stats

SIDE, PIXEL, MARGIN = 450, 2.0, 60.0
HALF = SIDE * PIXEL / 2
ON_AXIS = 400 * 5e5  # cm² s
PHOTON = 1.602177e-9 * (2**0.6 - 0.5**0.6) / 0.6 / ((0.5**-0.4 - 2**-0.4) / 0.4)  # erg, for Γ = 1.4
PARTICLES, GAS = 0.3, 0.1  # counts in a pixel; the second is on axis
GAMMA = 3.0  # of the PSF, which is a King function
GAP = 6.0  # half the width of the cross between the four chips
FLUXES = np.geomspace(3e-18, 1e-12, 4001)
# N(>S) per deg², with the numbers of Lehmer et al. (2012, ApJ 752, 46)
_S, _BREAK = FLUXES / 1e-14, 0.6
_AGN = 169.56 * np.where(_S < _BREAK, 2 * _S**-0.5 - 4 / 3 * _BREAK**-0.5, _BREAK * _S**-1.5 / 1.5)
ABOVE = _AGN + 2.82 / 1.2 * _S**-1.2
ABOVE -= ABOVE[-1]

CONFIG = """\
format = 1
[band]
energy = ["0.5 keV", "2 keV"]
photon_index = 1.4
flux = "erg"
[data]
counts = "img.fits"
[instrument]
exposure = "expmap.fits"
psf = { file = "psfmap.fits", gamma = 3.0 }
[components.particles]
kind = "poisson"
template = "bkg.fits"
[components.sources]
kind = "population"
template = "uniform"
"""


def n_above(flux: np.ndarray) -> np.ndarray:
    return np.interp(np.log(flux), np.log(FLUXES), ABOVE)


def half_light_radius(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """1.5″ on axis, and 6.5″ in the corners."""
    return 1.5 + 5 * (x**2 + y**2) / (2 * HALF**2)


def vignetting(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 1 - 0.3 * (x**2 + y**2) / (2 * HALF**2)


def is_live(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (abs(x - 40) > GAP) & (abs(y + 20) > GAP)


def radius_holding(share: np.ndarray | float) -> np.ndarray:
    """In half-light radii."""
    return np.sqrt(((1 - share) ** (1 / (1 - GAMMA)) - 1) / (2 ** (1 / (GAMMA - 1)) - 1))


def centers() -> tuple[np.ndarray, np.ndarray]:
    along = (np.arange(SIDE) + 0.5) * PIXEL - HALF
    return np.meshgrid(along, along)


def detection_limit() -> float:
    """The flux at which a source at the median off-axis angle typically has, in the circle that
    holds 70% of it, counts that the background would give once in a million times."""
    at = np.array(HALF * np.sqrt(4 / np.pi / 2)), np.array(0.0)
    pixels = np.pi * (radius_holding(0.7) * half_light_radius(*at) / PIXEL) ** 2
    background = pixels * (PARTICLES + GAS * vignetting(*at))
    counts = (stats.poisson.isf(1e-6, background) + 1 - background) / 0.7
    return float(counts * PHOTON / (ON_AXIS * vignetting(*at)))


def photons(rng: np.random.Generator) -> np.ndarray:
    """The image."""
    reach = HALF + MARGIN
    number = rng.poisson(ABOVE[0] * (2 * reach / 3600) ** 2)
    flux = np.interp(rng.uniform(0, ABOVE[0], number), ABOVE[::-1], FLUXES[::-1])
    x, y = rng.uniform(-reach, reach, (2, number))
    x, y = np.repeat([x, y], rng.poisson(flux / PHOTON * ON_AXIS * vignetting(x, y)), axis=1)
    radius = half_light_radius(x, y) * radius_holding(rng.random(x.size))
    angle = rng.uniform(0, 2 * np.pi, x.size)
    x, y = x + radius * np.cos(angle), y + radius * np.sin(angle)
    counts = np.histogram2d(y, x, SIDE, [(-HALF, HALF)] * 2)[0]
    counts += rng.poisson(PARTICLES + GAS * vignetting(*centers()))
    return (counts * is_live(*centers())).astype(np.int32)


def write(folder: Path, counts: np.ndarray, skipped: int = 0) -> None:
    """The four images, less their first ``skipped`` rows and columns, which moves any grid."""
    wcs, (x, y) = WCS(naxis=2), centers()
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [53.12, -27.81]
    wcs.wcs.cdelt, wcs.wcs.crpix = [-PIXEL / 3600, PIXEL / 3600], [(SIDE + 1) / 2 - skipped] * 2
    images = {
        "img": (counts, {"BUNIT": "count"}),
        "expmap": (ON_AXIS * vignetting(x, y) * is_live(x, y), {"BUNIT": "cm**2 s"}),
        "bkg": (PARTICLES * is_live(x, y), {"BUNIT": "count"}),
        "psfmap": (radius_holding(0.9) * half_light_radius(x, y), {"BUNIT": "arcsec", "ECF": 0.9}),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, (values, keywords) in images.items():
        header = wcs.to_header()
        header.update(keywords)
        fits.writeto(folder / f"{name}.fits", values[skipped:, skipped:], header, overwrite=True)
