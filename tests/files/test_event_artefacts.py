"""What in an event list would pass for sources, or for other energies."""

import astropy.units as u
import mocks
import numpy as np
import pytest
from astropy.io import fits

import cpg_jax as cpg

pytestmark = pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")


def sky_pixels(step, center=(150.0, 2.0)):
    axes = [("RA---TAN", -step, center[0]), ("DEC--TAN", step, center[1])]
    keys = "TCTYP", "TCDLT", "TCRVL", "TCRPX"
    return {
        f"{key}{i}": value
        for i, axis in enumerate(axes, start=1)
        for key, value in zip(keys, (*axis, 500.5), strict=True)
    }


def dispersion(counts):
    return counts.var(ddof=1) / counts.mean()


def test_a_flat_field_in_whole_pixels_stays_poisson_and_an_aligned_image_is_exact(tmp_path):
    step, (x, y) = 2.4581 / 3600, np.random.default_rng(1).integers(351, 651, (2, 400_000))
    events = mocks.table("EVENTS", {"X": (x, "pixel"), "Y": (y, "pixel")}, **sky_pixels(step))
    path = mocks.save(tmp_path / "e.fits", events)
    counts = cpg.read_events(path, bins := cpg.WCSBins.about((150, 2), 20, 1 / 120, "equatorial"))
    assert dispersion(counts) == pytest.approx(1, abs=0.25)
    np.testing.assert_array_equal(cpg.read_events(path, bins), counts)
    aligned = cpg.read_events(path, cpg.WCSBins.about((150, 2), 30, 10 * step, "equatorial"))
    np.testing.assert_array_equal(aligned, np.histogram2d(y, x, 30, [[350.5, 650.5]] * 2)[0])


def test_a_flat_field_in_rounded_degrees_stays_poisson(tmp_path):
    places = np.random.default_rng(2).uniform([148, -2], [152, 2], (60_000, 2))
    np.savetxt(tmp_path / "e.txt", places, "%.1f", header="RA Dec")
    counts = cpg.read_events(
        tmp_path / "e.txt", cpg.WCSBins.about((150, 0), 14, 0.25, "equatorial")
    )
    assert dispersion(counts) == pytest.approx(1, abs=0.35)


def tiles(tmp_path, names=("TIME", "PI", "RA", "DEC")):
    n, rng = 6000, np.random.default_rng(3)
    events = {"TIME": rng.integers(0, 500, n) * 0.05, "PI": rng.uniform(500, 2000, n)}
    events |= {"RA": rng.uniform(149.5, 150.5, n), "DEC": rng.uniform(-0.5, 0.5, n)}
    for name, kept in (("a", events["RA"] < 150.17), ("b", events["RA"] > 149.83)):
        columns = {key: events[key][kept] for key in names}
        if name == "b" and "TIME" in names:  # as from another tangent point
            columns["DEC"] = columns["DEC"] + 1e-5
        mocks.save(tmp_path / f"{name}.fits", mocks.table("EVENTS", columns, TELESCOP="eROSITA"))
    return [tmp_path / "a.fits", tmp_path / "b.fits"], n


WIDE = cpg.WCSBins.about((150, 0), 44, 0.025, "equatorial")


@pytest.mark.parametrize("names", [("TIME", "PI", "RA", "DEC"), ("RA", "DEC")])
def test_a_photon_in_two_tiles_counts_once(tmp_path, names):
    paths, n = tiles(tmp_path, names)
    with pytest.warns(cpg.ModelWarning, match="repeat a photon"):
        assert cpg.read_events(paths, WIDE).sum() == n


def test_tiles_that_were_joined_in_one_file_count_once(tmp_path):
    rows = fits.getdata(tiles(tmp_path)[0][0])
    joined = fits.BinTableHDU(np.concatenate([rows, rows[:700]]), name="EVENTS")
    assert cpg.read_events(mocks.save(tmp_path / "e.fits", joined), WIDE).sum() == len(rows)


def test_photons_that_share_only_a_whole_pixel_and_a_channel_all_count(tmp_path):
    paths, rng = [tmp_path / "a.fits", tmp_path / "b.fits"], np.random.default_rng(4)
    for path in paths:
        columns = dict(zip(["X", "Y", "PI"], rng.integers(495, 505, (3, 3000)), strict=True))
        mocks.save(path, mocks.table("EVENTS", columns, **sky_pixels(1e-3, (150.0, 0.0))))
    assert cpg.read_events(paths, WIDE).sum() == 6000


@pytest.mark.parametrize("slope", [0.0, 0.4])
def test_the_exposure_of_overlapping_tiles_counts_once_too(tmp_path, slope):
    tiles(tmp_path)
    for name, ra in (("ea", 149.8), ("eb", 150.2)):
        cards = mocks.header((50, 32), 0.025, (ra, 0), mocks.TANGENT)
        values = 200 * (1 + slope * np.linspace(-1, 1, 50))[:, None] * np.ones(32)
        fits.writeto(tmp_path / f"{name}.fits", values, cards)
    text = """
        [data]
        events = ["a.fits", { file = "b.fits", hdu = 1 }]
        bins = { shape = 10, bin_size = 0.1, center = [150, 0], frame = "equatorial" }
        [instrument]
        exposure = ["ea.fits", "eb.fits"]
    """
    config = mocks.config(tmp_path, text + mocks.SKY)
    exposure = config.sky.instrument.exposure_field.source.values
    np.testing.assert_allclose(exposure.mean(axis=0), 200, rtol=0.01)
    alone = cpg.read_exposure([tmp_path / "ea.fits", tmp_path / "eb.fits"], config.data.bins)
    assert alone.values[:, 5].mean() == pytest.approx(200 if slope else 400, rel=0.01)
    fits.writeto(tmp_path / "eb.fits", 2 * values, cards, overwrite=True)
    with pytest.raises(ValueError, match="share photons.*one exposure map"):
        mocks.config(tmp_path, text + mocks.SKY)


def test_a_split_event_is_one_photon(tmp_path):
    rng = np.random.default_rng(5)
    photon = np.repeat(np.arange(300), rng.integers(1, 5, 300))
    ra, dec, pi = rng.uniform([149.9, -0.1, 200], [150.1, 0.1, 9000], (300, 3))[photon].T
    pi = np.where(np.diff(photon, prepend=-1), pi, -pi)
    events = mocks.table("EVENTS", {"RA": ra, "DEC": dec, "PI": (pi, "eV")}, TELESCOP="eROSITA")
    assert cpg.read_events(mocks.save(tmp_path / "e.fits", events), WIDE).sum() == 300


@pytest.mark.parametrize("mission", ["eROSITA", "XMM"])
def test_a_simulators_channels_are_not_electronvolts(tmp_path, mission):
    channel, band = np.random.default_rng(6).integers(10, 1024, 500), (0.5, 2) * u.keV
    columns = {"RA": np.full(500, 150.0), "DEC": np.zeros(500), "PI": (channel, "ADU")}
    edges, right = 0.01 * np.arange(1025), np.sum((channel >= 50) & (channel < 200))
    bounds = {"CHANNEL": np.arange(1024), "E_MIN": edges[:-1], "E_MAX": edges[1:]}
    rmf = mocks.save(tmp_path / "r.rmf", mocks.table("EBOUNDS", bounds))
    path = mocks.save(tmp_path / "e.fits", mocks.table("EVENTS", columns, TELESCOP=mission))
    assert cpg.read_events(path, WIDE, band, rmf=rmf).sum() == right
    with pytest.raises(ValueError, match="give rmf"):
        cpg.read_events(path, WIDE, band)
    columns["SIGNAL"] = 0.01 * (channel + 0.5), "keV"
    mocks.save(path, mocks.table("EVENTS", columns, TELESCOP=mission))
    assert cpg.read_events(path, WIDE, band).sum() == right


def test_degrees_that_were_worked_out_from_whole_pixels_do_not_beat_either(tmp_path):
    step, (x, y) = 0.004, np.random.default_rng(7).integers(400, 601, (2, 300_000))
    columns = {"X": x, "Y": y, "RA": 150 - (x - 500.5) * step, "DEC": (y - 500.5) * step}
    path = mocks.save(
        tmp_path / "e.fits", mocks.table("EVENTS", columns, **sky_pixels(step, (150.0, 0.0)))
    )
    counts = cpg.read_events(path, cpg.WCSBins.about((150, 0), 50, 0.01, "equatorial"))
    assert dispersion(counts) == pytest.approx(1, abs=0.1)


def test_two_cameras_with_like_exposure_maps_are_added(tmp_path):
    values = 1e4 * np.exp(-np.sum((np.indices((40, 40)) - 19.5) ** 2, axis=0) / 900)
    for name, ra in (("a", 150), ("b", 150.006)):
        cards = mocks.header((40, 40), 0.01, (ra, 0), mocks.TANGENT)
        fits.writeto(tmp_path / f"{name}.fits", values, cards)
    total = cpg.read_exposure([tmp_path / "a.fits", tmp_path / "b.fits"])
    assert total.values.max() == pytest.approx(2e4, rel=0.01)
