"""Work shared between like cells of a grid, against the sweep that shares none."""

import astropy.units as u
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.instrument.profiles import ScaledPSF
from cpg_jax.responses.shifted import Shifted

PIXELS = cpg.FlatBins((48, 60), 0.25)
BINS, ON_SKY = PIXELS.rebinned(4), cpg.WCSBins.about((20, 60), (48, 60), 0.001, "equatorial")
NARROW, WIDE = cpg.GaussianPSF(0.2), cpg.KingPSF(0.3, 2.0)
BANDS = cpg.Bands([1, 2, 4] * u.keV, 2.0)


def gappy(pixels, seed):
    values = np.random.default_rng(seed).uniform(0.2, 1, pixels.shape)
    values[:, 17:19] = 0
    return cpg.SkyMap(values, pixels)


def at_landing(psf, pixels=PIXELS, seed=0):
    return cpg.Instrument(psf, gappy(pixels, seed), exposure_at="landing")


def field(instrument, bins=BINS, cells=None, values=1.0, mask=None):
    return instrument, bins, cpg.Template(values, cells or bins.padded(1.0)), mask


def in_bands(*instruments):
    return field(cpg.BandedInstrument(BANDS, list(instruments)))


HOLES = cpg.Mask(np.eye(48, 60, dtype=bool), PIXELS, "holes")
OBLONG = cpg.ImagePSF(np.outer([1, 3, 2], [1, 2, 5, 2, 1]), 0.17)
EXACT = {
    "plain": lambda: field(cpg.Instrument(NARROW, lambda x, y: 9 + x)),
    "chip gaps": lambda: field(at_landing(WIDE), mask=BINS.mask_disc(5)),
    "holes": lambda: field(cpg.Instrument(NARROW, efficiency=0.5).with_holes(HOLES)),
    "a template on the pixels": lambda: field(at_landing(WIDE), cells=PIXELS.padded(1.0)),
    "a coarser template": lambda: field(at_landing(NARROW), PIXELS, BINS),
    "a function as template": lambda: field(
        at_landing(NARROW), values=lambda x, y: 1.0 * (x < 4.3)
    ),
    "labels": lambda: field(
        at_landing(NARROW), cpg.LabelBins(np.arange(PIXELS.n_bins) // 7 % 90 - 1, PIXELS), BINS
    ),
    "a field of view": lambda: field(cpg.Instrument(NARROW, field_of_view=9.0), PIXELS, BINS),
    "an image, rolled": lambda: field(cpg.Instrument(OBLONG, pointings=[cpg.Pointing(roll=30)])),
    "round PSFs in bands": lambda: in_bands(at_landing(WIDE), at_landing(NARROW, seed=1)),
    "other PSFs in bands": lambda: in_bands(at_landing(OBLONG), at_landing(NARROW, seed=1)),
}
UNSHARED = {
    "a map out of step": lambda: field(at_landing(NARROW, cpg.FlatBins(50, 0.3))),
    "an edge across the pixels": lambda: field(cpg.Instrument(NARROW, field_of_view=9.3)),
    "a function at landing": lambda: field(cpg.Instrument(NARROW, efficiency=lambda x, y: x > 0)),
}


def both_ways(case, monkeypatch, accuracy):
    """The response, whether work was shared for it, and the plain sweep's response."""
    arguments, sharing, found = case(), Shifted.of, []
    monkeypatch.setattr("cpg_jax.responses.shifted._STENCIL_COST", 0)
    monkeypatch.setattr("cpg_jax.responses.sources._LEAST_WORK", 1e6)
    monkeypatch.setattr(Shifted, "of", lambda *given: found.append(sharing(*given)) or found[0])
    ours = cpg.build_response(*arguments, accuracy=accuracy, progress=False)
    monkeypatch.setattr(Shifted, "of", lambda *given: None)
    plain = cpg.build_response(*arguments, accuracy=accuracy, progress=False)
    return ours, found[0] is not None, plain


@pytest.mark.parametrize("name", EXACT | UNSHARED)
def test_on_a_plane_the_response_is_that_of_the_plain_sweep(name, monkeypatch):
    ours, was_shared, plain = both_ways((EXACT | UNSHARED)[name], monkeypatch, 0.2)
    assert was_shared == (name in EXACT)
    np.testing.assert_allclose(ours.eps, plain.eps, rtol=1e-9)
    np.testing.assert_allclose(ours.mu, plain.mu, rtol=1e-7, atol=1e-10 * plain.mu.max())
    np.testing.assert_allclose(ours.band_means, plain.band_means, rtol=1e-9)
    assert ours.origin.spill == pytest.approx(plain.origin.spill, rel=1e-9)


def growing():

    bins = cpg.FlatBins(48, 1.0)
    return field(cpg.Instrument(ScaledPSF(bins, NARROW, 1 + np.hypot(*bins.centers) / 60)), bins)


def projected():
    bins = ON_SKY.rebinned(2)
    return at_landing(cpg.KingPSF(0.001, 2.5), ON_SKY), bins, cpg.Template(1.0, bins, margin=0.005)


@pytest.mark.parametrize("case", [growing, projected])
def test_cells_that_are_nearly_alike_give_nearly_the_same_moments(case, monkeypatch):
    ours, was_shared, plain = both_ways(case, monkeypatch, 1.0)
    assert was_shared
    for order in (1, 2):
        np.testing.assert_allclose(ours.moment(order), plain.moment(order), rtol=0.01)
        assert float(ours.moment(order).sum() / plain.moment(order).sum()) == pytest.approx(1, 1e-3)
