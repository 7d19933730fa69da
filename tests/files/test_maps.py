import gzip

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy_healpix import HEALPix

import cpg_jax as cpg

IMAGE = np.arange(12.0).reshape(3, 4)
HEADER = fits.Header(
    {
        "CTYPE1": "GLON-CAR",
        "CTYPE2": "GLAT-CAR",
        "CDELT1": -0.5,
        "CDELT2": 0.5,
        "CRPIX1": 2.5,
        "CRPIX2": 2.0,
    }
)
RING = np.arange(48.0)
NESTED = RING[HEALPix(2).nested_to_ring(np.arange(48))]


def write(path, *hdus):
    primary = [] if isinstance(hdus[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]
    fits.HDUList([*primary, *hdus]).writeto(path, overwrite=True)
    return path


def table(header=(), name=None, **columns):
    arrays = np.rec.fromarrays(list(columns.values()), names=list(columns))
    return fits.BinTableHDU(arrays, fits.Header(dict(header)), name=name)


def scaled():
    hdu = fits.PrimaryHDU(IMAGE.copy(), HEADER)
    hdu.scale("int16", bscale=0.5, bzero=100)
    return hdu


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: fits.ImageHDU(IMAGE, HEADER), {}),
        (lambda: fits.CompImageHDU(IMAGE.astype("i4"), HEADER), {}),
        (scaled, {}),
        (lambda: fits.PrimaryHDU(IMAGE.astype("u2"), HEADER), {}),
        (lambda: fits.PrimaryHDU(IMAGE[None], HEADER), {}),
        (lambda: fits.PrimaryHDU(np.stack([0 * IMAGE, IMAGE]), HEADER), {"band": 1}),
        (lambda: fits.PrimaryHDU(np.stack([IMAGE - 1, 0 * IMAGE + 1]), HEADER), {"band": "sum"}),
    ],
)
@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
def test_images_as_people_have_them(tmp_path, make, options, suffix):
    clean = cpg.read_map(write(tmp_path / "clean.fits", fits.PrimaryHDU(IMAGE, HEADER)))
    found = cpg.read_map(write(tmp_path / f"é m{suffix}", make()), like=clean, **options)
    np.testing.assert_array_equal(found.values, IMAGE)
    assert found.bins.locate(0.7, -0.6) == 0


@pytest.mark.parametrize(
    "fault",
    [
        b"object  = 'lower case'",
        b"EXPOSURE= 1.5e3 s",
        b"CUNIT1  = 'DEGREES'",
        b"OBSERVER= 'J\xf8rgen'",
    ],
)
def test_harmless_header_faults(tmp_path, fault):
    path = write(tmp_path / "a.fits", fits.PrimaryHDU(IMAGE, HEADER + fits.Header({"FAULT": 1})))
    content = path.read_bytes()
    start = content.index(b"FAULT   =")
    path.write_bytes(content[:start] + fault.ljust(80) + content[start + 80 :])
    found = cpg.read_map(path)
    assert found.values.tolist() == IMAGE.tolist() and found.bins.locate(0.7, -0.6) == 0


def test_healpix_in_any_order_and_with_missing_pixels(tmp_path):
    header = {"PIXTYPE": "HEALPIX", "NSIDE": 2, "ORDERING": "NESTED", "COORDSYS": "G"}
    np.save(tmp_path / "n.npy", NESTED)
    assert cpg.read_map(tmp_path / "n.npy", order="nested").values.tolist() == RING.tolist()
    path = write(tmp_path / "a.fits", table(header, signal=NESTED))
    assert cpg.read_map(path).values.tolist() == RING.tolist()
    assert cpg.read_map(path, cpg.HealpixBins(2, "nested")).values.tolist() == NESTED.tolist()
    partial = table(header, pixel=np.array([5, 9]), signal=np.array([7, -1.6375e30], "f4"))
    values = cpg.read_map(write(path, partial)).values
    assert np.flatnonzero(np.isfinite(values)).tolist() == [NESTED[5]] and np.nansum(values) == 7


def test_an_exposure_is_converted_from_its_files_unit(tmp_path):
    hdu = fits.PrimaryHDU(IMAGE + 1, HEADER + fits.Header({"BUNIT": "m2 s"}))
    exposure = cpg.read_map(write(tmp_path / "e.fits", hdu))
    template = cpg.Template(np.ones((3, 4)), exposure.bins)
    counts = cpg.diffuse_map(
        cpg.Instrument(exposure=exposure), exposure.bins, template, accuracy=0.01
    )
    np.testing.assert_allclose(counts, 1e4 * (IMAGE + 1) / 12)


@pytest.mark.parametrize(
    ("hdus", "options", "message"),
    [
        ([fits.PrimaryHDU(np.zeros((2, 3, 4)), HEADER)], {}, r"2 band\(s\): choose band"),
        ([fits.ImageHDU(IMAGE, name="A"), fits.ImageHDU(IMAGE, name="B")], {}, "A, B each hold"),
        (
            [fits.ImageHDU(IMAGE, name="COUNTS")],
            {"hdu": "COUNT"},
            "no extension 'COUNT'. Did you mean",
        ),
        ([table({"NSIDE": 2}, a=RING)], {}, "no ORDERING"),
        ([table({"ORDERING": "RING"}, a=RING, b=RING)], {}, "choose with column"),
        ([table({"ORDERING": "RING"}, a=RING)], {"column": "flux"}, "no column flux"),
        ([table({"ORDERING": "RING"}, a=RING)], {"like": cpg.HealpixBins(4)}, "nside differs"),
        ([fits.PrimaryHDU(IMAGE)], {"like": cpg.FlatBins(3, 1.0)}, r"shape \(3, 4\)"),
    ],
)
def test_ambiguous_or_mismatched_files_are_named(tmp_path, hdus, options, message):
    with pytest.raises(ValueError, match=rf"bad\.fits.*{message}"):
        cpg.read_map(write(tmp_path / "bad.fits", *hdus), **options)


def test_a_shifted_wcs_is_refused(tmp_path):
    first = cpg.read_map(write(tmp_path / "a.fits", fits.PrimaryHDU(IMAGE, HEADER)))
    shifted = fits.PrimaryHDU(IMAGE, fits.Header({**HEADER, "CRPIX1": 3.0}))
    with pytest.raises(ValueError, match=r"b\.fits.*WCS differs, by up to 0.5 pixels"):
        cpg.read_map(write(tmp_path / "b.fits", shifted), like=first)


def test_truncated_and_pickled_files_are_refused(tmp_path):
    content = write(tmp_path / "a.fits", fits.PrimaryHDU(np.ones((90, 90)))).read_bytes()
    np.save(tmp_path / "object.npy", np.array([{}]), allow_pickle=True)
    (tmp_path / "cut.fits").write_bytes(content[:9000])
    (tmp_path / "cut.fits.gz").write_bytes(gzip.compress(content)[:-20])
    for name in ("cut.fits", "cut.fits.gz", "object.npy"):
        with pytest.raises(ValueError, match=f"{name}.*truncated"):
            cpg.read_map(tmp_path / name)


@pytest.mark.parametrize(
    "bins", [cpg.FlatBins((6, 8), 0.1, (1, 2)), cpg.HealpixBins(2, "nested", "ecliptic")]
)
def test_written_maps_read_back(tmp_path, bins):
    cpg.write_map(tmp_path / "m.fits", RING, bins)
    assert cpg.read_map(tmp_path / "m.fits").bins.frame == bins.frame
    assert cpg.read_map(tmp_path / "m.fits", like=bins).values.ravel().tolist() == RING.tolist()


def test_events_with_an_energy_cut_and_another_frame(tmp_path):
    events = table(
        name="EVENTS", ra=np.full(3, 266.405), dec=np.full(3, -28.936), energy=np.r_[1e3, 5e3, 2e4]
    )
    events.columns["energy"].unit = "MeV"
    path, bins = (
        write(tmp_path / "e.fits", events),
        cpg.read_map(write(tmp_path / "a.fits", fits.PrimaryHDU(IMAGE, HEADER))).bins,
    )
    counts = cpg.read_events(path, bins, (1, 20) * u.GeV)
    assert counts[1, 1:3].sum() == counts.sum() == 2
    with pytest.raises(ValueError, match=r"e\.fits.*no column X"):
        cpg.read_events(path, cpg.FlatBins(2, 1.0))


def test_x_ray_events_in_sky_pixels_and_channels(tmp_path):
    header = {"TELESCOP": "NuSTAR"}
    events = table(
        header, "EVENTS", X=np.r_[500.0, 500, 500], Y=np.r_[490.0, 510, 510], PI=np.r_[35, 209, 210]
    )
    for column, kind, step in zip(
        events.columns, ("GLON-CAR", "GLAT-CAR"), (-0.05, 0.05), strict=False
    ):
        column.coord_type, column.coord_inc, column.coord_ref_point, column.coord_ref_value = (
            kind,
            step,
            505.0,
            0.0,
        )
    bins = cpg.read_map(write(tmp_path / "a.fits", fits.PrimaryHDU(IMAGE, HEADER))).bins
    events.data["Y"] += 5
    counts = cpg.read_events(write(tmp_path / "e.fits", events), bins, (3, 10))
    assert np.argwhere(counts).tolist() == [[0, 1], [2, 1]] and counts.sum() == 2


@pytest.mark.parametrize(
    ("spelling", "factor"),
    [("ksec", 1e3), ("S", 1), ("m2 sec", 1e4), ("cm**2 s count/photon", 1), ("counts", 1)],
)
def test_units_as_people_spell_them_and_through_writing(tmp_path, spelling, factor):
    path = write(
        tmp_path / "e.fits", fits.PrimaryHDU(IMAGE, HEADER + fits.Header({"BUNIT": spelling}))
    )
    cpg.write_map(tmp_path / "again.fits", found := cpg.read_map(path), found.bins)
    exposure = cpg.Instrument(exposure=cpg.read_map(tmp_path / "again.fits")).exposure_field.source
    np.testing.assert_allclose(exposure.values, IMAGE * factor)


def test_a_unit_that_is_not_understood_or_counts_the_area_twice_is_refused(tmp_path):
    path = write(
        tmp_path / "e.fits", fits.PrimaryHDU(IMAGE, HEADER + fits.Header({"BUNIT": "orbits"}))
    )
    with pytest.raises(ValueError, match="e.fits is in orbits, not in s or"):
        cpg.Instrument(exposure=cpg.read_map(path))
    with pytest.raises(ValueError, match="already includes the area"):
        cpg.nustar(1e7 * u.cm**2 * u.s)
    with pytest.raises(ValueError, match="total_flux has the unit"):
        cpg.BrokenPowerLaw.from_natural(1, 1 / u.m**2 / u.s, [3, 0])


@pytest.mark.parametrize(
    "change",
    [
        {"CDELT1": "-0.5"},
        {"CTYPE1": "glon-car"},
        {"CTYPE3": "ENERGY", "CDELT3": 0.0},
        {"CDELT1": -30.0, "CUNIT1": "arcmins"},
    ],
)
def test_sloppy_wcs_keywords(tmp_path, change):
    found = cpg.read_map(
        write(tmp_path / "a.fits", fits.PrimaryHDU(IMAGE[None], fits.Header({**HEADER, **change})))
    )
    assert found.bins.locate([0.7, -0.7], [-0.6, 0.6]).tolist() == [0, 11]


def test_counts_survive_scaling_and_masks_survive_writing(tmp_path):
    hdu = fits.PrimaryHDU(IMAGE.copy(), HEADER)
    hdu.scale("int16", "minmax")
    found = cpg.read_map(write(tmp_path / "a.fits", hdu))
    assert found.values.tolist() == IMAGE.tolist()
    cpg.write_map(tmp_path / "mask.fits", IMAGE > 5, found.bins)
    assert cpg.read_map(tmp_path / "mask.fits").values.sum() == 6


@pytest.mark.parametrize(("array", "band"), [(RING[None], None), (np.stack([0 * RING, RING]), 1)])
def test_healpix_arrays_with_bands(tmp_path, array, band):
    np.save(tmp_path / "a.npy", array)
    found = cpg.read_map(tmp_path / "a.npy", band=band)
    assert found.bins.nside == 2 and found.values.tolist() == RING.tolist()


def test_events_are_not_lost_in_silence(tmp_path):
    path = write(
        tmp_path / "e.fits", table(l=np.r_[359.5, 0.5], b=np.r_[0.1, 0.1], energy=np.r_[2e4, 3e4])
    )
    assert cpg.read_events(path, cpg.FlatBins(2, 1.0), columns=["L", "B"]).tolist() == [
        [0, 0],
        [1, 1],
    ]
    with pytest.raises(ValueError, match="no event is from 10 to 500.*20000 to 30000"):
        cpg.read_events(path, cpg.HealpixBins(1), (10, 500))
    with pytest.raises(ValueError, match="none of its 2 events"):
        cpg.read_events(path, cpg.FlatBins(2, 1.0, (50, 0)), columns=["L", "B"])
