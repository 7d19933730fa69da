"""Pulsars in a bulge and a disc: photons by this file's own code, and one model twice."""

from functools import cache

import numpy as np
import numpyro
import numpyro.distributions as dist
from astropy.wcs import WCS

import cpg_jax as cpg

SIDE, PIXEL, PSF, EXPOSURE = 32, 0.5, 0.2, 3e11  # bins; degrees; degrees; cm² s
SUN, KPC = 8.5, 3.0856775814913673e21
SLOPES, TRUE_SLOPE, CUT, HEIGHT, RADIUS = [1.4, 1.8, 2.2], 1.8, 3.0, 0.7, 3.0
N_BULGE, N_DISC, BREAK, INDICES, BACKGROUND = 4000.0, 12_000.0, 2e35, [3.0, 0.3], 3.0
RESOLVED = 6e35  # photons / s: the bulge's pulsars above this are counted in other data


def sky() -> tuple[cpg.WCSBins, cpg.Instrument]:
    """A field of 16°, from 2° above the Galactic plane."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["GLON-CAR", "GLAT-CAR"], [-PIXEL, PIXEL]
    wcs.wcs.crpix = [(SIDE + 1) / 2, 0.5 - 2 / PIXEL]
    instrument = cpg.Instrument(cpg.GaussianPSF(PSF), EXPOSURE, flux_unit="ph / cm² / s")
    return cpg.WCSBins(wcs, (SIDE, SIDE)), instrument


def true_above(luminosity: np.ndarray) -> np.ndarray:
    """The share of the sources above some luminosities."""
    x, (bright, faint) = np.asarray(luminosity) / BREAK, np.subtract(1, INDICES)
    above = np.where(x > 1, x**bright / -bright, 1 / -bright + (1 - x**faint) / faint)
    return above / (1 / faint - 1 / bright)


def photons(rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """An image, source by source in three dimensions; and the bulge's number above ``RESOLVED``."""
    n, m = rng.poisson([N_BULGE, N_DISC])
    direction = rng.standard_normal((3, n))
    bulge = direction / np.linalg.norm(direction, axis=0)
    bulge *= CUT * np.sqrt(rng.gamma((3 - TRUE_SLOPE) / 2, size=n))
    axial, turn = rng.gamma(2, RADIUS, m), rng.uniform(0, 2 * np.pi, m)
    disc = [axial * np.cos(turn), axial * np.sin(turn), rng.laplace(0, HEIGHT, m)]
    x, y, z = np.hstack([bulge, disc]) + [[SUN], [0], [0]]
    grid = BREAK * np.geomspace(1e-12, 1e4, 40_000)
    luminosity = np.interp(rng.random(n + m), 1 - true_above(grid), grid)
    distance = np.sqrt(x**2 + y**2 + z**2)
    lon, lat = np.degrees([np.arctan2(y, x), np.arcsin(z / distance)])
    is_near = (abs(lon) < 12) & (lat > 0) & (lat < 21) & (distance > 0.5) & (distance < 50)
    sent = rng.poisson(is_near * EXPOSURE * luminosity / (4 * np.pi * (distance * KPC) ** 2))
    lon, lat = np.repeat([lon, lat], sent, axis=1)
    dx, dy = PSF * rng.standard_normal((2, sent.sum()))
    edges = PIXEL * np.arange(SIDE + 1)
    places = lat + dy, -lon - dx / np.cos(np.radians(lat))
    image = np.histogram2d(*places, [2 + edges, edges - edges[-1] / 2])[0]
    return image + rng.poisson(BACKGROUND, image.shape), int(np.sum(luminosity[:n] > RESOLVED))


@cache
def responses() -> tuple[list[cpg.Response], cpg.Response]:
    """Of the bulge at each slope, and of the disc."""
    bins, instrument = sky()
    extent, distances = bins.padded(1.0), (0.5, 50.0)
    volumes = [cpg.bulge_volume(extent, slope, CUT, distances=distances) for slope in SLOPES]
    volumes.append(cpg.disc_volume(extent, HEIGHT, RADIUS, distances=distances))
    *bulges, disc = (
        cpg.build_response(instrument, bins, volume, progress=False).coarsened(0.005)
        for volume in volumes
    )
    return bulges, disc


PRIORS = {
    "n_bulge": lambda: cpg.log_uniform(100, 1e6),
    "n_disc": lambda: cpg.log_uniform(100, 1e6),
    "break": lambda: cpg.log_uniform(1e34, 1e37),
    "index": lambda: cpg.uniform_angle(2.3, 6),
    "slope": lambda: cpg.uniform(SLOPES[0], SLOPES[-1]),
    "background": lambda: cpg.uniform(0, 10),
}


def as_model(counts: np.ndarray, resolved: int | None) -> cpg.Model:
    (bulges, disc), own = responses(), {k: cpg.Parameter(k, prior()) for k, prior in PRIORS.items()}
    shape = {"breaks": [own["break"]], "indices": [own["index"], INDICES[1]]}
    bulge = cpg.Interpolated(bulges, SLOPES, own["slope"])
    components = [
        cpg.Population("bulge", bulge, n_sources=own["n_bulge"], **shape),
        cpg.Population("disc", disc, n_sources=own["n_disc"], **shape),
        cpg.Poisson("sky", 1.0, own["background"]),
    ]
    term = cpg.Dependent(
        lambda law: dist.Poisson(law.n_above(RESOLVED)).log_prob(resolved), components[0]
    )
    terms = {} if resolved is None else {"resolved": term}
    return cpg.Model(counts, components, extra_terms=terms, parameters=list(own.values()))


def in_numpyro(counts: np.ndarray, resolved: int) -> None:
    (bulges, disc), own = (
        responses(),
        {k: numpyro.sample(k, prior()) for k, prior in PRIORS.items()},
    )
    breaks, indices = [own["break"]], [own["index"], INDICES[1]]
    one = cpg.BrokenPowerLaw(1.0, breaks, indices).n_sources
    laws = {k: cpg.BrokenPowerLaw(own[f"n_{k}"] / one, breaks, indices) for k in ("bulge", "disc")}
    numpyro.sample("resolved", dist.Poisson(laws["bulge"].n_above(RESOLVED)), obs=resolved)
    templates = [cpg.Interpolated(bulges, SLOPES, own["slope"]), disc]
    with numpyro.plate("bins", counts.size):
        image = cpg.CPGCounts(laws, templates, own["background"])
        numpyro.sample("counts", image, obs=counts.ravel())
