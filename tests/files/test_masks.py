import astropy.units as u
import mocks
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from regions import CirclePixelRegion, Regions

import cpg_jax as cpg

BINS = cpg.WCSBins.about((150, 60), (40, 50), 0.02, "equatorial")
PLACES = SkyCoord(*BINS.centers, unit="deg")


def mask(tmp_path, text, keep=False, bins=BINS):
    (tmp_path / "a.reg").write_text(text)
    return cpg.mask_regions(tmp_path / "a.reg", bins, keep=keep).values


@pytest.mark.parametrize(
    "text",
    [
        'fk5\nellipse(150.1,60.05,807.2",382.9",35) # color=red',
        "icrs; box(10:00:10.5,+59:55:00,20.5',7.3',70)",
        "galactic; box(153.11,45.93,0.51,0.13,10)",
        "J2000; annulus(150,60,5.1',11.3')",
        "fk5; polygon(149.5,59.81,150.4,59.93,150.1,60.31)",
        "image\ncircle(12.3,30.1,6.2)",
    ],
)
def test_shapes_are_where_the_regions_library_draws_them(tmp_path, text):
    (shape,) = Regions.parse(text, format="ds9")
    drawn = shape.to_pixel(BINS.wcs) if hasattr(shape, "to_pixel") else shape
    expected = drawn.to_mask("center").to_image(BINS.shape) > 0
    found = mask(tmp_path, text)
    assert expected.sum() > 50 and (found != expected).sum() <= 3
    np.testing.assert_array_equal(mask(tmp_path, text, keep=True), ~found)


def test_shapes_with_a_minus_are_cut_out(tmp_path):
    distance = PLACES.separation(SkyCoord(150, 60, unit="deg")).deg
    ring, hole = "fk5\ncircle(150,60,0.3)\n-circle(150,60,0.11)", "fk5\n-circle(150,60,0.11)"
    np.testing.assert_array_equal(mask(tmp_path, ring, True), (distance > 0.3) | (distance < 0.11))
    for keep in (True, False):
        np.testing.assert_array_equal(mask(tmp_path, hole, keep), distance < 0.11)


def test_a_circle_is_one_on_the_whole_sky_and_a_tiny_one_masks_its_pixel(tmp_path):
    bins = cpg.HealpixBins(16)
    found = mask(tmp_path, 'icrs\ncircle(10,80,50)\ncircle(200,-30,1")', bins=bins)
    expected = (
        SkyCoord(*bins.centers, unit="deg", frame="galactic")
        .separation(SkyCoord(10, 80, unit="deg"))
        .deg
        < 50
    )
    expected[bins.locate(SkyCoord(200, -30, unit="deg"))] = True
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("physical\ncircle(4096,4096,20)", "fk5, icrs, galactic or image"),
        ("circle(4096,4096,20)", "fk5, icrs, galactic or image"),
        ("fk5\ncircle(150,60,0.1)\ncircel(150,60,0.2)", "cannot be read"),
        ("fk5\ncircle(150,60,0.1)\npanda(150,60,0,360,4,0.1,0.2,1)", "cannot be read"),
        ("circle(10:00:00,+60:00:00,40)", "size has no unit"),
        ("fk5\ncircle(150,60)", "cannot be read"),
        ("fk5\ncircle(150,60,0.1)\ncircle(150,60.02,15i)", "cannot be read"),
        ("fk5\ncircle(150,60,0.1)\ncircle(150,60,0.3)-circle(150,60,0.2)", "joins shapes"),
        ("wcs;circle(150,60,0.1)", "cannot be read"),
        ("fk5\npoint(150,60)", "no area"),
        ("# Region file format: DS9\nfk5\n", "no region"),
    ],
)
def test_no_line_of_a_region_file_is_skipped(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"a.reg.*{message}"):
        mask(tmp_path, text)


def test_a_catalogue_masks_about_its_sources_inside_the_image_or_not(tmp_path):
    sources = SkyCoord([150.2, 149.7, 150.0], [60.1, 59.9, 60.45], unit="deg")
    columns = {"GLON": sources.galactic.l.deg, "GLAT": sources.galactic.b.deg}
    columns |= {"R95": ([3.0, 4.0, 9.0], "arcmin"), "SIGNIF": [9.0, 2.0, 7.0]}
    path = mocks.save(tmp_path / "cat.fits", mocks.table("SOURCES", columns))
    distances = PLACES[..., None].separation(sources).arcmin
    for radius, above, expected in [
        (6 * u.arcmin, None, distances < 6),
        ("r95", {"signif": 5}, distances < [3, 0, 9]),
    ]:
        found = cpg.mask_catalogue(path, BINS, radius, above=above).values
        np.testing.assert_array_equal(found, expected.any(axis=-1))
    assert cpg.mask_catalogue(path, BINS, 0).values.sum() == 2
    with pytest.raises(ValueError, match="SIGNIF must state its unit"):
        cpg.mask_catalogue(path, BINS, "SIGNIF")


def test_a_configs_masks_exclude_their_pixels_or_else_whole_bins(tmp_path):
    fits.writeto(tmp_path / "c.fits", np.ones(BINS.shape, "i2"), BINS.wcs.to_header())
    (tmp_path / "cat.csv").write_text("name,ra,dec\nA,150.2,60.1\n")
    (tmp_path / "a.reg").write_text("fk5\ncircle(149.7,59.9,3')")
    text = """
        [data]
        counts = "c.fits"
        rebin = 2
        [data.mask]
        keep = { text = "fk5; circle(150, 60, 0.35)" }
        exclude = "a.reg"
        catalogue = { file = "cat.csv", radius = "4 arcmin" }
    """
    far = (
        PLACES[..., None]
        .separation(SkyCoord([150, 149.7, 150.2], [60, 59.9, 60.1], unit="deg"))
        .deg
    )
    expected = (far[..., 0] > 0.35) | (far[..., 1] < 3 / 60) | (far[..., 2] < 4 / 60)
    data = mocks.config(tmp_path, text + mocks.SKY).data
    np.testing.assert_array_equal(data.pixel_mask, expected)
    assert data.counts[~data.mask].sum() == np.sum(~expected)
    whole = mocks.config(tmp_path, text + "whole_bins = true" + mocks.SKY).data.mask
    np.testing.assert_array_equal(whole, BINS.rebin(expected, 2) > 0)


PHYSICAL = {"LTM1_1": 0.125, "LTM2_2": 0.125, "LTV1": -491.5625, "LTV2": -491.5625}


@pytest.mark.parametrize(
    "text",
    [
        "# Region file format: CIAO version 1.0\nrotbox(10:00:00.0,+02:00:00.0,1.5',0.6',25)",
        "box(150d,2d,1.5',0.6',25)",
        "rotbox(4096.5,4096.5,180,72,25)",
        "!rotbox(4096.5,4096.5,180,72,25)",
        "global color=red\nphysical; box(4096.5,4096.5,180,72,25) # text={a; b}",
        'fk5\ncircle(150,2,1")\nPHYSICAL\nbox(4096.5,4096.5,180,72,25)\nimage\ncircle(-9,-9,1)',
    ],
)
def test_ciaos_and_physical_regions_are_where_the_images_own_are(tmp_path, text):
    cards = mocks.header((40, 40), 4 / 3600, (150, 2), mocks.TANGENT, **PHYSICAL)
    fits.writeto(tmp_path / "i.fits", np.zeros((40, 40)), cards)
    bins = cpg.read_map(tmp_path / "i.fits").bins
    for factor in (1, 2):
        own = f"image; box({20 / factor + 0.5},{20 / factor + 0.5},{22.5 / factor},{9 / factor},25)"
        found, expected = (mask(tmp_path, t, bins=bins.rebinned(factor)) for t in (text, own))
        assert expected.sum() > 40
        np.testing.assert_array_equal(found, expected)


def test_an_event_list_has_physical_coordinates_and_no_images(tmp_path):
    cards = {"TCTYP1": "RA---TAN", "TCDLT1": -1e-3, "TCRVL1": 150.0, "TCRPX1": 500.0}
    cards |= {"TCTYP2": "DEC--TAN", "TCDLT2": 1e-3, "TCRVL2": 2.0, "TCRPX2": 500.0}
    mocks.save(tmp_path / "e.fits", mocks.table("EVENTS", {"X": [500.0], "Y": [500.0]}, **cards))
    text = """
        [data]
        events = "e.fits"
        bins = { shape = 4, bin_size = 0.01, center = [150, 2], frame = "equatorial" }
        mask.exclude.text = "physical; circle(515, 495, 2)"
    """
    assert np.argwhere(mocks.config(tmp_path, text + mocks.SKY).data.mask).tolist() == [[1, 3]]
    with pytest.raises(ValueError, match="image's coordinates.*data.bins.like"):
        mocks.config(tmp_path, text.replace("physical", "image") + mocks.SKY)


@pytest.mark.parametrize("text", ["image; circle(10,50,3)", 'fk5; circle(150,60,3")'])
def test_a_small_region_is_tried_only_on_the_pixels_near_it(tmp_path, monkeypatch, text):
    sizes, contains = [], CirclePixelRegion.contains
    monkeypatch.setattr(
        CirclePixelRegion,
        "contains",
        lambda self, at: sizes.append(at.x.size) or contains(self, at),
    )
    found = mask(tmp_path, text, bins=cpg.WCSBins.about((150, 60), 300, 1 / 3600, "equatorial"))
    assert 20 < found.sum() < sum(sizes) < 200
