"""Work shared between like HEALPix pixels, against the sweep that shares none."""

import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.responses import congruent, sweep

RING, NESTED = cpg.HealpixBins(16), cpg.HealpixBins(16, "nested", "equatorial")
NARROW, WIDE = cpg.GaussianPSF(1.0), cpg.KingPSF(2.0, 2.0)


def patchy(bins, seed):
    return cpg.SkyMap(np.random.default_rng(seed).uniform(0.2, 1, bins.shape), bins)


def half_sky(lon, lat):
    return np.maximum(np.sin(np.radians(lon + lat)), 0)


def sky(psf=NARROW, bins=RING, cells=None, values=1.0, mask=None, **optics):
    optics = {"exposure_at": "source"} | optics
    return cpg.Instrument(psf, **optics), bins, cpg.Template(values, cells or bins), mask


SHARED = {
    "maps": lambda: sky(values=patchy(RING, 0), exposure=patchy(cpg.HealpixBins(64), 1)),
    "wings that cross the belt": lambda: sky(WIDE, NESTED, efficiency=0.5),
    "a finer template": lambda: sky(cells=cpg.HealpixBins(32, "nested"), mask=RING.mask_disc(50)),
    "a coarser template": lambda: sky(cells=cpg.HealpixBins(8), values=half_sky),
    "maps at landing": lambda: sky(
        exposure=patchy(RING, 2), exposure_at="landing", efficiency=patchy(RING, 3)
    ),
    "labels": lambda: sky(bins=cpg.LabelBins(np.arange(RING.n_bins) // 7 % 90 - 1, RING)),
    "one cell": lambda: sky(values=np.eye(1, RING.n_bins, 1)[0]),
}
UNSHARED = {
    "an ellipse": lambda: sky(
        cpg.EllipticalPSF(NARROW, [0, 90], [1, 2]), pointings=[cpg.Pointing((0, 0))]
    ),
    "a pointing": lambda: sky(pointings=[cpg.Pointing((10, 20))]),
    "a function at landing": lambda: sky(efficiency=half_sky),
    "a finer map at landing": lambda: sky(efficiency=patchy(cpg.HealpixBins(32), 4)),
}


def both_ways(case, monkeypatch):
    """The response, whether work was shared for it, and the plain sweep's response."""
    arguments, changed = case(), []

    def watched(plan):
        changed.append((new := congruent.sharing_work(plan)) is not plan)
        return new

    responses = []
    for way in (watched, lambda plan: plan):
        monkeypatch.setattr(sweep, "sharing_work", way)
        responses.append(cpg.build_response(*arguments, accuracy=0.1, progress=False))
    return responses[0], changed[0], responses[1]


@pytest.mark.parametrize("name", SHARED | UNSHARED)
def test_the_response_is_that_of_the_plain_sweep(name, monkeypatch):
    ours, was_shared, plain = both_ways((SHARED | UNSHARED)[name], monkeypatch)
    assert was_shared == (name in SHARED)
    np.testing.assert_allclose(ours.eps, plain.eps, rtol=1e-12)
    np.testing.assert_allclose(ours.mu, plain.mu, rtol=1e-9, atol=1e-12 * plain.mu.max())
    assert ours.origin.spill == pytest.approx(plain.origin.spill, rel=1e-10)


@pytest.mark.parametrize("nside", [1, 4, 64])
def test_points_that_share_a_diamond_share_a_pixel(nside):
    points = np.random.default_rng(nside).normal(size=(3, 300_000))
    points /= np.linalg.norm(points, axis=0)
    diamonds = congruent._diamonds(nside, points)
    pixels = cpg.HealpixBins(nside).locate_points(points)
    n_diamonds = np.unique(diamonds).size
    assert np.unique([diamonds, pixels], axis=1).shape[1] == n_diamonds <= 12 * nside**2 + nside
