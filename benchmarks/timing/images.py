"""Prints the seconds that it takes to build the response of the large image that is named."""

import sys
import time

import jax
import numpy as np

import cpg_jax as cpg

ARCSEC = 1 / 3600


def x_ray() -> tuple[cpg.Instrument, cpg.Bins, cpg.Template]:
    """15′ in 2″ pixels, with vignetting and chip gaps in the exposure, and in 16″ bins."""
    pixels = cpg.WCSBins.about((53.1, -27.8), 448, 2 * ARCSEC, "equatorial")
    row, column = np.indices(pixels.shape) - 223.5
    across, along = 0.8 * column + 0.6 * row, 0.8 * row - 0.6 * column
    is_live = (abs(across) > 2.5) & (abs(along) > 2.5)
    exposure = cpg.SkyMap(4e7 * is_live / (1 + (row**2 + column**2) / 400**2), pixels)
    instrument = cpg.Instrument(cpg.KingPSF(2 * ARCSEC, 2.5), exposure, exposure_at="landing")
    bins = pixels.rebinned(8)
    return instrument, bins, cpg.Template(1.0, bins, margin=32 * ARCSEC)


def plain() -> tuple[cpg.Instrument, cpg.Bins, cpg.Template]:
    """10⁴ flat bins, each ten times as wide as a Gaussian PSF's σ."""
    bins = cpg.FlatBins(100, 10 * ARCSEC)
    return cpg.Instrument(cpg.GaussianPSF(ARCSEC), 1e5), bins, cpg.Template(1.0, bins.padded(0.003))


IMAGES = {"X-ray": x_ray, "plain": plain}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    arguments, start = IMAGES[sys.argv[1]](), time.perf_counter()
    cpg.build_response(*arguments, progress=False)
    print(time.perf_counter() - start)
