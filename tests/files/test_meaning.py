"""Frames, indices, sums and units are taken as a file states them."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix

import cpg_jax as cpg

pytestmark = pytest.mark.filterwarnings("error::cpg_jax.ModelWarning")
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 230.0, "CRVAL2": -60.0}
SKY |= {"CDELT1": -0.1, "CDELT2": 0.1, "CRPIX1": 2.5, "CRPIX2": 2.5}
RINGS = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 4}


def table(columns, name="SKYMAP", **keywords):
    hdu = fits.table_to_hdu(Table(columns))
    hdu.header.update(EXTNAME=name, **keywords)
    return hdu


@pytest.fixture
def save(tmp_path):
    def write(*hdus):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.fits"
        primary = [] if isinstance(hdus[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]
        fits.HDUList([*primary, *hdus]).writeto(path)
        return path

    return write


def image(values, **keywords):
    return fits.PrimaryHDU(np.asarray(values), fits.Header(SKY | keywords))


def test_cd_and_pc_that_disagree_and_a_missing_scale_are_refused(save):
    with pytest.raises(ValueError, match="CD and PC keywords, and they disagree"):
        cpg.read_map(save(image(np.ones((4, 4)), PC1_1=1.0, CD1_1=-0.2, CD2_2=0.2)))
    hdu = image(np.ones((4, 4)))
    del hdu.header["CDELT2"]
    with pytest.raises(ValueError, match="no CDELT2"):
        cpg.read_map(save(hdu))


@pytest.mark.parametrize(
    "keywords", [{"EQUINOX": "B1950"}, {"RADESYS": "fk4"}, {"RADESYS": "FK5", "EQUINOX": 2015.0}]
)
def test_another_equinox_is_another_frame(save, keywords):
    counts = cpg.read_map(save(image(np.ones((4, 4)), RADECSYS="FK5", EQUINOX=2000)))
    assert cpg.read_map(save(image(np.ones((4, 4)))), counts).bins.frame == "equatorial"
    with pytest.raises(ValueError, match="its WCS is fk"):
        cpg.read_map(save(image(np.ones((4, 4)), **keywords)), counts)


@pytest.mark.parametrize("reference", [18.5, 0.5, 36.5])
def test_an_all_sky_image_covers_the_sphere_wherever_its_reference_pixel_is(save, reference):
    axes = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL1": 0.0, "CRVAL2": 0.0}
    axes |= {"CDELT1": -10.0, "CDELT2": 10.0, "CRPIX1": reference, "CRPIX2": 9.5}
    path = save(image(np.ones((18, 36)), **axes))
    bins = cpg.read_map(path, like=cpg.read_map(path)).bins
    assert bins.areas.sum() == pytest.approx(41252.96, rel=1e-4)
    longitudes = (reference - 1 - np.arange(36)) * 10
    assert bins.locate(longitudes, -85).tolist() == list(range(36))


def test_x_and_y_axes_are_flat_bins_only_if_they_are_square_and_upright(save):
    flat = {"CTYPE1": "X", "CTYPE2": "Y", "CUNIT1": "arcmin", "CUNIT2": "arcmin", "CDELT1": 0.1}
    bins = cpg.read_map(save(image(np.ones((4, 4)), **flat, PC1_1=3.0, PC2_2=3.0))).bins
    assert (bins.bin_size, *bins.center) == pytest.approx((0.005, 230 / 60, -1))
    for change in ({"CDELT2": 0.2}, {"CDELT2": -0.1}, {"CROTA2": 20.0}):
        with pytest.warns(cpg.ModelWarning, match="no geometry"):
            assert cpg.read_map(save(image(np.ones((4, 4)), **flat | change))).bins is None


def test_a_healpix_frame_is_read_or_given(save):
    values = {"A": np.arange(192.0)}
    fermi, bare = save(table(values, **RINGS, RADECSYS="FK5")), save(table(values, **RINGS))
    assert cpg.read_map(fermi).bins.frame == "equatorial"
    with pytest.raises(ValueError, match="no COORDSYS.*frame"):
        cpg.read_map(fermi, like=cpg.HealpixBins(4))
    assert cpg.read_map(fermi, cpg.HealpixBins(4), frame="Galactic").bins.frame == "galactic"
    with pytest.raises(ValueError, match="no COORDSYS: give frame"):
        cpg.read_map(bare)
    assert cpg.read_map(bare, frame="ecliptic").bins.frame == "ecliptic"
    with pytest.raises(ValueError, match="says it is equatorial, but frame is 'galactic'"):
        cpg.read_map(save(table(values, **RINGS, COORDSYS="CEL")), frame="galactic")
    with pytest.raises(ValueError, match="multi-order"):
        cpg.read_map(save(table(values, **RINGS | {"ORDERING": "NUNIQ"})))


def test_fermis_healpix_exposure_is_equatorial_and_matches_its_image(shared):
    sphere = cpg.read_map(shared / "data/fermi_tools/fermi_3fhl_exposure_cube_hpx.fits.gz", band=0)
    cube = cpg.read_map(shared / "data/fermi_wcs/fermi-3fhl-gc-exposure-cube.fits.gz", band=0)
    places = SkyCoord(*cube.bins.centers, unit="deg", frame="galactic")
    np.testing.assert_allclose(sphere.values[sphere.bins.locate(places)], cube.values, rtol=0.02)


@pytest.mark.parametrize("order", ["ring", "nested"])
@pytest.mark.parametrize("scheme", ["EXPLICIT", "LOCAL", "SPARSE"])
def test_healpix_index_schemes(save, order, scheme):
    """The BANDS table's NSIDE is the one that counts."""
    centres = SkyCoord(*HEALPix(4, order).healpix_to_lonlat(np.arange(192)))
    inside = np.flatnonzero(centres.separation(SkyCoord(40, 20, unit="deg")).deg < 35)
    planes = np.random.default_rng(0).poisson(1.0, (3, inside.size)) * [[1], [1], [0]]
    channel, listed = np.nonzero(planes)
    columns = {"PIX": inside[listed], "CHANNEL": channel, "VALUE": planes[channel, listed]}
    if scheme != "SPARSE":
        columns = {"PIX": inside if scheme == "EXPLICIT" else np.arange(inside.size)}
        columns |= {f"CHANNEL{i}": plane for i, plane in enumerate(planes)}
    keywords = {"NSIDE": 8, "ORDERING": order, "COORDSYS": "GAL", "HPX_REG": "DISK(40,20.0,35)"}
    bands = table({"NSIDE": [4] * 3, "E_MIN": [1, 2, 3]}, "BANDS")
    path = save(table(columns, INDXSCHM=scheme, **keywords), bands)
    for band, values in [*enumerate(planes), ("SUM", planes.sum(axis=0))]:
        expected = np.full(192, np.nan)
        expected[inside] = values
        found = cpg.read_map(path, cpg.HealpixBins(4, order), band=band)
        np.testing.assert_array_equal(found.values, expected)


def test_an_index_that_cannot_be_placed_is_refused(save):
    columns = {"PIX": [0, 1], "VALUE": [1.0, 2.0]}
    for keywords, message in [
        ({"INDXSCHM": "LOCAL", "HPX_REG": "DISK_INC(0,0,30,4)"}, "only a DISK"),
        ({"INDXSCHM": "LOCAL", "HPX_REG": "DISK(0,0,0.1)"}, "exceed the 0 pixels"),
        ({"INDXSCHM": "OTHER"}, "INDXSCHM cannot be"),
    ]:
        with pytest.raises(ValueError, match=message):
            cpg.read_map(save(table(columns, **RINGS, COORDSYS="G", **keywords)))


def test_unseen_in_any_plane_is_missing_from_their_sum(save):
    plane = np.r_[-1.6375e30, np.ones(191)]
    path = save(table({"A": plane, "B": plane}, **RINGS, COORDSYS="G"))
    np.testing.assert_array_equal(cpg.read_map(path, band="sum").values[:2], [np.nan, 2])


def test_an_exposure_is_not_summed_over_energy(save):
    cube, nodes = np.full((3, 4, 4), 5.0), table({"Energy": [1.0, 2, 4]}, "ENERGIES")
    with pytest.raises(ValueError, match="their sum is not one"):
        cpg.read_map(save(image(cube, CTYPE3="ENERGY", BUNIT="cm2 s")), band="sum")
    with pytest.raises(ValueError, match="choose band from 0 to 2$"):
        cpg.read_map(save(image(cube), nodes))
    with pytest.raises(ValueError, match="values at 3 energies"):
        cpg.read_map(save(image(cube), nodes), band="sum")
    summed = cpg.read_map(save(image(cube), table({"E_MIN": [1, 2, 4]}, "EBOUNDS")), band="sum")
    for role in ("exposure", "effective_area"):
        with pytest.raises(ValueError, match=f"the {role} .* sum of 3 planes in energy"):
            cpg.Instrument(**{"exposure": 1.0, role: summed})
    with pytest.raises(ValueError, match="sum of 3 planes in energy"):
        cpg.Response.nptf(cube[0], [1.0], [1.0], summed)
    with pytest.raises(ValueError, match="sum of 3 planes in energy"):
        cpg.Model(cube[0], [cpg.Poisson("a", 1.0, 1.0, exposure=summed)])
    with pytest.raises(ValueError, match="detectors"):
        cpg.Instrument(exposure=cpg.read_map(save(image(cube, BUNIT="s")), band="sum"))


def test_only_values_within_their_files_own_step_are_made_whole(save):
    template = np.full((40, 40), 0.2, "f4") + np.random.default_rng(0).normal(0, 1e-3, (40, 40))
    template[3, 3] = 2.2
    for options in ({}, {"compression_type": "GZIP_2", "quantize_level": 0}):
        found = cpg.read_map(save(fits.CompImageHDU(template.astype("f4"), **options)))
        np.testing.assert_allclose(found.values, template, atol=1e-3)
    quarters = fits.PrimaryHDU(np.array([[2.25, 1.0], [0.25, 3.0]]))
    quarters.scale("int16", bscale=0.25, bzero=0)
    assert cpg.read_map(save(quarters)).values.sum() == 6.5
    counts = np.random.default_rng(0).poisson(3, (40, 40))
    lossy = save(fits.CompImageHDU(counts.astype("f4"), quantize_method=1))
    assert not np.array_equal(fits.getdata(lossy), counts)
    np.testing.assert_array_equal(cpg.read_map(lossy).values, counts)


def test_a_mask_of_either_convention(save):
    ones = np.r_[np.nan, 0.0, 1 - 1e-7, np.ones(13)].reshape(4, 4)
    path = save(image(ones))
    assert np.flatnonzero(cpg.read_mask(path, good=1)).tolist() == [0, 1]
    few, last = cpg.read_mask(path, good=0), np.arange(16).reshape(4, 4) == 15
    for both in (cpg.read_mask(path, good=1) | last, last | cpg.read_mask(path, good=1)):
        assert np.flatnonzero(both).tolist() == [0, 1, 15]
    assert cpg.Model(np.ones((4, 4)), [cpg.Poisson("a", 1.0, 1.0)], few).warnings == []
    as_it_stands = cpg.read_map(save(image(np.nan_to_num(ones))))
    with pytest.raises(ValueError, match="exclude 14 of 16 pixels.*good = 1"):
        cpg.Model(np.ones((4, 4)), [cpg.Poisson("a", 1.0, 1.0)], as_it_stands)
    with pytest.raises(ValueError, match="good must be 1 or 0"):
        cpg.read_mask(path, good="yes")


@pytest.mark.parametrize("centre", [(230, -60), (0.2, 89.5), (359.9, 30)])
def test_sky_positions_on_flat_bins_keep_their_density(save, centre):
    sphere = HEALPix(1024)
    pixels = sphere.cone_search_lonlat(*(centre * u.deg), 3 * u.deg)
    ra, dec = (angle.deg for angle in sphere.healpix_to_lonlat(pixels))
    path, bins = save(table({"RA": ra, "DEC": dec}, "EVENTS")), cpg.FlatBins(2, 2.0, centre)
    with pytest.warns(cpg.ModelWarning, match="projected, keeping areas"):
        counts = cpg.read_events(path, bins, columns=["RA", "DEC"])
    np.testing.assert_allclose(counts * sphere.pixel_area.to_value("deg2"), 4, rtol=0.02)


def test_other_positions_on_flat_bins(save):
    path = save(
        table({"X": [0.5, 720.5], "Y": [0.5, 0.5], "L": [359.5, 1], "B": [0.5, 1]}, "EVENTS")
    )
    assert cpg.read_events(path, cpg.FlatBins(2, 1.0)).sum() == 1  # x is no longitude
    with pytest.raises(ValueError, match="latitude of 40°, where they hold 23% less sky"):
        cpg.read_events(path, cpg.FlatBins(2, 40.0), columns=["L", "B"])
    with pytest.raises(ValueError, match="longitude first: L, B"):
        cpg.read_events(path, cpg.HealpixBins(1), columns=["B", "L"])
    with pytest.raises(ValueError, match="column X has a latitude of 720.5"):
        cpg.read_events(path, cpg.HealpixBins(1), columns=["Y", "X"])


def test_whole_sky_pixels_on_the_edges_of_bins_fill_them_evenly(save):
    x, y = np.indices((8, 8)).reshape(2, -1)
    keywords = {"TCTYP1": "RA---TAN", "TCTYP2": "DEC--TAN", "TCRVL1": 230.0, "TCRVL2": -60.0}
    keywords |= {"TCRPX1": 4.0, "TCRPX2": 4.0, "TCDLT1": -0.05, "TCDLT2": 0.05, "TNULL1": 5}
    path = save(table({"X": x, "Y": y, "ENERGY": [300] * 64 * u.eV}, "EVENTS", **keywords))
    bins = cpg.read_map(save(image(np.ones((4, 4))))).bins
    assert cpg.read_events(path, bins, (0.3, 0.7) * u.keV).tolist() == [[4, 4, 2, 4]] * 4


LOW, HIGH, THETA = np.array([2.0, 4]), np.array([4.0, 16]), np.array([0.0, 4, 8])
VIGNET = np.array([[1, 1], [0.8, 0.6], [0.4, 0.1]]) * np.reshape([1.1, 1, 0.9], (3, 1, 1))


@pytest.mark.parametrize("row_axes", [(), (0,), (0, 1), (0, 2), (0, 1, 2), (1,), (2,)])
def test_vignetting_is_averaged_over_azimuth_in_every_layout(save, row_axes):
    """``row_axes`` are those of (azimuth, angle, energy) that have a row for each value."""
    rows = []
    for place in np.ndindex(*(VIGNET.shape[axis] for axis in row_axes)):
        at = [dict(zip(row_axes, place, strict=True)).get(axis, slice(None)) for axis in range(3)]
        rows.append((LOW[at[2]], HIGH[at[2]], THETA[at[1]], VIGNET[tuple(at)].ravel()))
    columns = map(np.array, zip(*rows[::-1], strict=True))
    path = save(table(dict(zip(["ENERG_LO", "ENERG_HI", "THETA", "VIGNET"], columns, strict=True))))
    vignetting = cpg.read_vignetting(path, (2, 8), photon_index=1)
    np.testing.assert_allclose(vignetting(np.array([0, 4, 6]) / 60), [1, 0.7, 0.475])


def test_an_arf_with_several_rows_of_areas_is_not_added_up(save):
    path = save(table({"ENERG_LO": [LOW] * 2, "ENERG_HI": [HIGH] * 2, "SPECRESP": [[9.0, 9]] * 2}))
    with pytest.raises(ValueError, match="cover the band once, but cover it 2 times"):
        cpg.read_arf(path, (3, 10), 1.5)


def test_a_psf_on_the_sky_is_not_rolled_in_silence(save):
    peak = {"CRPIX1": 2.0, "CRPIX2": 2.0}
    cross = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0.0]])
    rolled = [cpg.Pointing(roll=30)]
    with warnings.catch_warnings(action="error"):
        cpg.Instrument(cpg.read_psf(save(image(cross - 1e-7, **peak))), pointings=rolled)
    with pytest.raises(ValueError, match="roll would turn"):
        cpg.Instrument(cpg.read_psf(save(image(cross * [1, 1, 0], **peak))), pointings=rolled)


@pytest.mark.parametrize(
    ("names", "keywords"),
    [
        (["src_ra", "src_dec"], {}),
        (["RightAscension", "Declination"], {}),
        (["_RAJ2000", "_DEJ2000"], {}),
        (["RA_DEG", "DEC_DEG"], {}),
        (["U", "V"], {"TCTYP1": "RA---TAN", "TCTYP2": "DEC--TAN"}),
    ],
)
def test_columns_are_equatorial_by_any_usual_name(save, names, keywords):
    path = save(table(dict(zip(names, [[266.405], [-28.936]], strict=True)), "EVENTS", **keywords))
    bins = cpg.HealpixBins(16)
    assert cpg.read_events(path, bins, columns=names)[bins.mask_disc(5)].sum() == 0


def test_columns_of_no_known_frame_far_from_the_equator_are_refused(save):
    path = save(table({"X_WORLD": [230.0], "Y_WORLD": [-60.0]}, "EVENTS"))
    with pytest.raises(ValueError, match="could be on a plane or on the sky"):
        cpg.read_events(path, cpg.FlatBins(3, 1.0, (230, -60)), columns=["X_WORLD", "Y_WORLD"])


def test_a_small_field_of_view_taken_for_a_hole_is_refused(save):
    field = cpg.read_map(save(image(1 * (np.hypot(*(np.indices((20, 20)) - 9.5)) < 7))))
    with pytest.raises(ValueError, match="exclude 156 of 400"):
        cpg.Model(np.ones((20, 20)), [cpg.Poisson("a", 1.0, 1.0)], field)
