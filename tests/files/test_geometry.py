"""Maps, PSFs and events with random headers lie where astropy says."""

import re

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from headers import FRAMES, draw

import cpg_jax as cpg

pytestmark = pytest.mark.filterwarnings("error::cpg_jax.ModelWarning")
SEEDS = range(45)


def read(drawn, path):
    fits.writeto(path, np.ones(drawn.shape), drawn.header)
    return cpg.read_map(path).bins


def variants(bins, drawn):
    """Bins, and the first pixel and the pixels per bin that they should have."""
    margin = 2.5 * drawn.size
    padded = bins.padded(margin)
    extra = (padded.shape[0] - bins.shape[0]) // 2
    coarse = bins.rebinned(3)
    both = coarse.padded(margin)
    return [
        (bins, 0, 1),
        (coarse, 0, 3),
        (padded, -extra, 1),
        (padded.rebinned(2), -extra, 2),
        (both, -3 * (both.shape[0] - coarse.shape[0]) // 2, 3),
    ]


@pytest.mark.parametrize("seed", SEEDS)
def test_maps(seed, tmp_path):
    drawn, rng = draw(seed), np.random.default_rng(seed)
    for bins, first, step in variants(read(drawn, tmp_path / "map.fits"), drawn):
        assert bins.frame == drawn.frame
        rows, columns = np.indices(bins.shape) * step + first + (step - 1) / 2
        expected = drawn.sky(columns, rows)
        found = SkyCoord(*bins.centers, unit="deg", frame=FRAMES[drawn.frame][2])
        assert found.separation(expected).deg.max() < 1e-4 * drawn.size

        areas = drawn.areas(*(np.arange(side * step) + first for side in bins.shape))
        areas = areas.reshape(bins.shape[0], step, -1, step).sum(axis=(1, 3))
        np.testing.assert_allclose(bins.areas, areas, rtol=1e-3)

        inside = drawn.sky(*(a + step * rng.uniform(-0.45, 0.45, a.shape) for a in (columns, rows)))
        assert bins.locate(inside.galactic).ravel().tolist() == list(range(bins.n_bins))
        assert bins.locate(bins.centers[0] + 180, -bins.centers[1]).max() == -1

        cpg.write_map(tmp_path / "again.fits", areas, bins, overwrite=True)
        assert cpg.read_map(tmp_path / "again.fits", like=bins).bins.frame == drawn.frame


@pytest.mark.parametrize("seed", SEEDS)
def test_a_margin_is_reached_by_padding_and_met_by_a_template(seed, tmp_path):
    drawn = draw(seed, centred=True)
    bins, margin = read(drawn, tmp_path / "map.fits"), 1.7 * drawn.size
    middle = drawn.sky(8.5, 5.5)
    sides = [middle.separation(drawn.sky(8.5 + i, 6.5 - i)).deg for i in (1, 0)]
    pixel = drawn.areas(np.array([5.5]), np.array([8.5])).item()
    widths = pixel / sides[1], pixel / sides[0]  # Mollweide's pixels are skewed
    assert (bins.padded(margin).shape[0] - 12) / 2 == np.ceil(margin / min(widths))
    area = pixel * (18 + 2 * margin / widths[0]) * (12 + 2 * margin / widths[1])
    for grid in (bins, bins.rebinned(6)):
        assert cpg.Template(1.0, grid, margin=margin).bins.areas.sum() == pytest.approx(area, 3e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_psfs(seed, tmp_path):
    """A PSF with two bright pixels sends photons where astropy puts those, on bins of any frame."""
    drawn, image = draw(seed, (11, 13), centred=True), np.zeros((11, 13))
    image[6, 8], image[2, 5] = 3.0, 1.0
    fits.writeto(tmp_path / "psf.fits", image, drawn.header)
    psf = cpg.read_psf(tmp_path / "psf.fits")
    source = drawn.sky(drawn.header["CRPIX1"] - 1, drawn.header["CRPIX2"] - 1)

    frame = list(FRAMES)[seed // 9]
    axes, keywords, astropy_frame = FRAMES[frame]
    there = source.transform_to(astropy_frame, merge_attributes=False).spherical
    header = fits.Header(keywords)
    for i, value in enumerate((there.lon.deg, there.lat.deg), start=1):
        header[f"CTYPE{i}"], header[f"CRVAL{i}"] = f"{axes[i - 1]}-TAN", value
        header[f"CDELT{i}"], header[f"CRPIX{i}"] = drawn.size / 8, 80.5
    fits.writeto(tmp_path / "sky.fits", np.zeros((160, 160)), header)
    bins = cpg.read_map(tmp_path / "sky.fits").bins
    speck = bins.wcs.deepcopy()  # a template so small that north is one way throughout, by a pole
    speck.wcs.cdelt, speck.wcs.crpix = [drawn.size * 1e-6] * 2, [1, 1]
    template = cpg.Template(1.0, cpg.WCSBins(speck, (1, 1)))
    counts = cpg.simulate(cpg.Instrument(psf), bins, diffuse=[(8000, template)], seed=seed).counts

    lit = counts > 0
    places = SkyCoord(*(a[lit] for a in bins.centers), unit="deg", frame=astropy_frame)
    places = places.transform_to(FRAMES[drawn.frame][2], merge_attributes=False).spherical
    world = np.zeros((2, lit.sum()))
    world[[drawn.wcs.wcs.lng, drawn.wcs.wcs.lat]] = places.lon.deg, places.lat.deg
    pixels = np.array(drawn.wcs.all_world2pix(*world, 0))
    for pixel, share in (((8, 6), 0.75), ((5, 2), 0.25)):
        near = abs(pixels - np.vstack(pixel)).max(axis=0) < 0.8
        assert counts[lit][near].sum() == pytest.approx(8000 * share, rel=0.1)
        mean = np.average(pixels[:, near], axis=1, weights=counts[lit][near])
        spread = np.cov(pixels[:, near], fweights=counts[lit][near])
        np.testing.assert_allclose(mean, pixel, atol=0.04)
        np.testing.assert_allclose(np.diag(spread), 1 / 12, atol=0.015)  # it fills the pixel


def as_column_keywords(header, numbers, frame_by_column):
    """An image's WCS keywords as those of two table columns."""
    names = {"CTYPE": "TCTYP", "CUNIT": "TCUNI", "CRVAL": "TCRVL", "CRPIX": "TCRPX"}
    names |= {"CDELT": "TCDLT", "CROTA": "TCROT", "CD": "TC", "PC": "TP"}
    found = {}
    for key, value in header.items():
        if parts := re.fullmatch(r"([A-Z]+)([12])(?:_([12]))?", key):
            axes = [str(numbers[int(i) - 1]) for i in parts.groups()[1:] if i]
            found[names[parts[1]] + "_".join(axes)] = value
        elif key in ("RADESYS", "RADECSYS", "EQUINOX"):
            keys = [f"{key[:4]}{n}" for n in numbers] if frame_by_column else [key]
            found |= dict.fromkeys(keys, value)
    return found


@pytest.mark.parametrize("seed", SEEDS)
def test_events(seed, tmp_path):
    """Sky pixels, and columns of any frame, fall in the bins that astropy says."""
    drawn, rng = draw(seed), np.random.default_rng(seed)
    rows, columns = rng.integers(-8, 26, (2, 600)) + rng.uniform(-0.4, 0.4, (2, 600))
    sky = drawn.sky(columns, rows)
    in_pixels = fits.table_to_hdu(Table({"PI": 0 * rows, "X": columns + 1, "Y": rows + 1}))
    in_pixels.header.update(as_column_keywords(drawn.header, (2, 3), seed % 2))
    files = [(in_pixels, None), (in_pixels, ["X", "Y"])]
    for frame, names in {
        "galactic": ["GLON", "GLAT"],
        "equatorial": ["RA", "DEC"],
        "fk4": ["RA", "DEC"],
        "fk5 J1975": ["RA", "DEC"],
        "ecliptic": ["ELON", "ELAT"],
    }.items():
        moved = sky.transform_to(FRAMES[frame][2], merge_attributes=False).spherical
        table = fits.table_to_hdu(Table([moved.lon.deg, moved.lat.deg], names=names))
        table.header.update(FRAMES[frame][1])
        files += [(table, names)] + [(table, None)] * (frame != "ecliptic")

    cases = variants(read(drawn, tmp_path / "map.fits"), drawn)
    for i, (table, names) in enumerate(files):
        table.writeto(tmp_path / "events.fits", overwrite=True)
        for bins, first, step in cases if i == 0 else [cases[i % len(cases)]]:
            edges = [np.arange(side + 1) * step + first - 0.5 for side in bins.shape]
            counts = cpg.read_events(tmp_path / "events.fits", bins, columns=names)
            np.testing.assert_array_equal(counts, np.histogram2d(rows, columns, edges)[0])
