import numpy as np
import pytest

import cpg_jax as cpg

RADII = np.linspace(0, 4, 30)
IMAGE = np.outer([0, 1, 3, 1], [1, 0, 5, 2, 2.0])


def drifting(dx, dy, x, y):
    return np.exp(-((dx - 0.5 * x) ** 2 + (dy / 0.5) ** 2) / 2)


PSFS = {
    "gaussian": cpg.GaussianPSF(0.8),
    "kings": cpg.KingPSF([0.3, 1.0], [4.0, 1.8], [0.6, 0.4]),
    "table": cpg.RadialPSF(RADII + 0.1, np.exp(-RADII) * (RADII + 0.2)),
    "image": cpg.ImagePSF(IMAGE, 0.7),
    "function": cpg.FunctionPSF(6.0, drifting),
    "elliptical": cpg.EllipticalPSF(cpg.GaussianPSF(0.8), [0, 2], [1, 4]),
    "off axis": cpg.OffAxisPSF([cpg.DeltaPSF(), cpg.ImagePSF(IMAGE, 0.7)], [0, 2]),
}


@pytest.mark.parametrize("name", PSFS)
def test_the_quadrature_rule_and_the_sampler_agree(name):
    psf, cells, n = PSFS[name], cpg.FlatBins(5, 0.9), 100_000
    dx, dy, weights = psf.quadrature(
        np.full(55, 1.2), np.full(55, 0.9), np.arange(55) * 2**0.5 % 1, 512
    )
    expected = np.bincount(cells.locate(dx, dy).ravel() + 1, weights.ravel() / 55, 26)[1:]
    drawn = cells.histogram(*psf.draw(np.random.default_rng(0), np.full(n, 1.2), np.full(n, 0.9)))
    assert np.all(abs(drawn.ravel() / n - expected) < 4 * np.sqrt(expected / n) + 1e-3)


def test_containment_matches_closed_forms():
    assert cpg.GaussianPSF(2.0).containment(1 - np.exp(-0.5)) == pytest.approx(2.0, rel=1e-5)
    assert cpg.KingPSF(1.0, 2.0).containment(0.5) == pytest.approx(2.0, rel=1e-5)


def test_nustar_has_its_published_widths_and_a_tangential_long_axis():
    psf = cpg.nustar().psf
    assert 2 * psf.psf.containment(0.5) * 3600 == pytest.approx(58, abs=0.2)
    peak, at_nine_arcsec = psf.psf.profile(np.array([0, 9 / 3600]))
    assert at_nine_arcsec / peak == pytest.approx(0.5, abs=0.005)
    dx, dy = psf.draw(np.random.default_rng(0), np.zeros(50_000), np.full(50_000, 6 / 60))
    assert np.median(abs(dx)) / np.median(abs(dy)) == pytest.approx(2.92, rel=0.04)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cpg.GaussianPSF(0), "sigma must be positive"),
        (lambda: cpg.KingPSF(1, 1), "gamma must be above 1"),
        (lambda: cpg.RadialPSF([0, 2, 1], [3, 2, 1]), r"radius\[2\]"),
        (lambda: cpg.Instrument(efficiency=1.2), "at most 1"),
        (lambda: cpg.Instrument(exposure=np.ones((2, 2))), "SkyMap"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
