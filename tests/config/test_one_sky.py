"""One simulated sky gives one fit, however its files are written."""

import json

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK4, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from astropy_healpix import HEALPix

import cpg_jax as cpg
from cpg_jax.cli import main
from cpg_jax.config.config import Config

SIDE, PIXEL = 32, 0.02
MIDDLE = SkyCoord(0.1, 74.0, unit="deg", frame="galactic")  # the image spans longitude 0
TRUTH = {"sources.n_sources": 300.0, "sources.flux": 0.02, "smooth.norm": 1.0}
COMPONENTS = """
[response]
accuracy = 0.3
[components.sources]
kind = "{kind}"
form = "single_flux"
template = {template}
normalize = false
margin = {margin}
n_sources = {{ log_uniform = [1, 1e5] }}
flux = {{ log_uniform = [1e-4, 1] }}
[components.smooth]
kind = "poisson"
template = {smooth}
norm = {{ uniform = [0, 3] }}
"""


def header(frame, side=SIDE, pixel=PIXEL, mirrored=False):
    """The same pixels on the sky, in the axes of another frame."""
    middle = MIDDLE.transform_to(frame)
    up = middle.position_angle(MIDDLE.directional_offset_by(0, 1 * u.arcmin).transform_to(frame))
    turn = np.array([[np.cos(up), np.sin(up)], [-np.sin(up), np.cos(up)]])
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["GLON-TAN", "GLAT-TAN"] if frame == "galactic" else ["RA---TAN", "DEC--TAN"]
    wcs.wcs.radesys = {"galactic": "", "icrs": "ICRS", "fk4": "FK4"}[frame]
    wcs.wcs.crval = middle.spherical.lon.deg, middle.spherical.lat.deg
    wcs.wcs.crpix, wcs.wcs.cd = [(side + 1) / 2] * 2, turn * [pixel if mirrored else -pixel, pixel]
    return wcs.to_header()


def photons(bins, counts, rng):
    """A place within its bin for each count."""
    held = np.repeat(np.arange(bins.n_bins), counts.ravel())
    points = bins.place(held, *rng.uniform(0.05, 0.95, (2, held.size)))
    return SkyCoord(*bins.space.coordinates(points), unit="deg", frame="galactic")


def write_events(path, sky, **keywords):
    table = fits.table_to_hdu(Table({"RA": sky.ra.deg, "DEC": sky.dec.deg}))
    table.header.update(keywords)
    table.writeto(path)


def image_configs(folder, seed):
    rng = np.random.default_rng(seed)
    bins = cpg.WCSBins(WCS(header("galactic")), (SIDE, SIDE))
    row, column = np.indices(bins.shape)
    exposure, density = 600 + 12.0 * column, 1 + row / 8  # s, and per square degree
    smooth, good = 0.5 + column / 20, (row < 24) | (column > 7)
    psf = np.exp(-((row - 4) ** 2 / 1.5 + (column - 4) ** 2 / 5))[:9, :9] * (1 + column[:9, :9])
    fits.writeto(folder / "psf.fits", psf, header("galactic", 9, PIXEL))
    instrument = cpg.Instrument(cpg.read_psf(folder / "psf.fits"), cpg.SkyMap(exposure, bins))
    template = cpg.Template(density * bins.areas, bins, normalize=False, margin=0.05)
    law = cpg.SingleFlux(300.0, 0.02)
    counts = cpg.simulate(instrument, bins, [(law, template)], rate=smooth, seed=seed).counts
    write_events(folder / "fk4.fits", photons(bins, counts, rng).transform_to(FK4()), EQUINOX=1950)

    def write(name, values, frame, unit="", mirrored=False):
        cards = header(frame, mirrored=mirrored) + fits.Header({"BUNIT": unit})
        fits.writeto(folder / name, np.array(values[:, ::-1] if mirrored else values, float), cards)
        return f'"{name}"'

    per_sr, per_arcmin = density * u.sr.to("deg2"), smooth / bins.areas / 3600
    turned = {"frame": "icrs", "mirrored": True}
    fits.writeto(folder / "psf_icrs.fits", psf[:, ::-1], header("icrs", 9, PIXEL, mirrored=True))
    return [
        f"""[data]
counts = {write("counts.fits", counts, "galactic")}
rebin = 4
mask = {{ file = {write("bad.fits", ~good, "galactic")} }}
[instrument]
exposure = {write("s.fits", exposure, "galactic", "s")}
psf = "psf.fits"
"""
        + COMPONENTS.format(
            kind="population",
            template=write("share.fits", density * bins.areas, "galactic"),
            smooth=write("smooth.fits", smooth, "galactic", "count"),
            margin=0.05,
        ),
        f"""[data]
counts = {write("counts_icrs.fits", counts + 1e-6, **turned)}
rebin = 4
mask = {{ file = {write("good.fits", good, **turned)}, good = 1 }}
[instrument]
exposure = {write("ks.fits", exposure / 1e3, unit="ksec", **turned)}
psf = "psf.fits"
"""
        + COMPONENTS.format(
            kind="Population",
            template=write("per_sr.fits", per_sr, unit="sr-1", **turned),
            smooth=write("per_arcmin.fits", per_arcmin, unit="counts/arcmin**2", **turned),
            margin='"3 arcmin"',
        ),
        f"""[data]
events = "fk4.fits"
bins = {{ like = "counts.fits" }}
rebin = 4
mask = {{ file = {write("nan.fits", np.where(good, 1, np.nan), "galactic")}, good = true }}
[instrument]
exposure = "s.fits"
psf = "psf_icrs.fits"
"""
        + COMPONENTS.format(
            kind="POPULATION",
            template=write("per_deg2.fits", density, "galactic", "deg-2"),
            smooth='"smooth.fits"',
            margin='"180 arcsec"',
        ),
    ]


def healpix_configs(folder, seed):
    rng, bins = np.random.default_rng(seed), cpg.HealpixBins(8)
    latitude = bins.centers[1]
    exposure, density = 800 + 3 * latitude, (2 + np.cos(np.radians(latitude))) / 3e4
    smooth, good = 6 + latitude / 30, rng.random(768) > 0.1
    instrument = cpg.Instrument(cpg.GaussianPSF(1.0), cpg.SkyMap(exposure, bins))
    template = cpg.Template(density * bins.areas, bins, normalize=False)
    law = cpg.SingleFlux(300.0, 0.02)
    counts = cpg.simulate(instrument, bins, [(law, template)], rate=smooth, seed=seed).counts
    write_events(folder / "icrs.fits", photons(bins, counts, rng).icrs)
    nested = HEALPix(8).nested_to_ring(np.arange(768))

    def array(name, values):
        np.save(folder / name, values)
        return f'"{name}"'

    def table(name, values, unit="", scheme="IMPLICIT"):
        columns = {"VALUE": values[nested].astype(float)}
        if scheme != "IMPLICIT":
            listed = rng.permutation(np.flatnonzero(columns["VALUE"] + (scheme == "EXPLICIT")))
            columns = {"PIX": listed, "VALUE": columns["VALUE"][listed]}
        hdu = fits.table_to_hdu(Table(columns))
        hdu.header.update(NSIDE=8, ORDERING="NESTED", COORDSYS="GAL", INDXSCHM=scheme, BUNIT=unit)
        hdu.writeto(folder / name)
        return f'"{name}"'

    pole = SkyCoord(0, 90, unit="deg", frame="galactic").icrs
    psf = 'psf = { kind = "gaussian", sigma = 1 }\n'
    first = {"kind": "population", "margin": 0}
    return [
        f"""[data]
counts = {array("counts.npy", counts)}
mask = {{ file = {array("bad.npy", ~good)}, disc = {{ radius = 100, center = [0, 90] }} }}
[instrument]
exposure = {array("s.npy", exposure)}
{psf}"""
        + COMPONENTS.format(
            template=array("share.npy", density * bins.areas),
            smooth=array("smooth.npy", smooth),
            **first,
        ),
        f"""[data]
counts = {table("counts.fits", counts, scheme="SPARSE")}
[data.mask]
file = {table("good.fits", good, scheme="SPARSE")}
good = 1
disc = {{ radius = 100, center = [{pole.ra.deg}, {pole.dec.deg}], frame = "Equatorial" }}
[instrument]
exposure = {table("ks.fits", exposure / 1e3, "ks", "EXPLICIT")}
{psf}"""
        + COMPONENTS.format(
            template=table("per_sr.fits", density * u.sr.to("deg2"), "1/sr"),
            smooth=f'{{ file = {array("nested.npy", smooth[nested])}, order = "NESTED" }}',
            **first,
        ),
        f"""[data]
events = "icrs.fits"
bins = {{ nside = 8, frame = "Galactic" }}
mask = {{ file = "bad.npy", good = 0, band = {{ half_width = 80, latitude = -90 }} }}
[instrument]
exposure = "ks.fits"
{psf}"""
        + COMPONENTS.format(template='"per_sr.fits"', smooth='"smooth.npy"', **first),
    ]


def written(make, folder, seed):
    for i, text in enumerate(make(folder, seed)):
        (folder / f"{i}.toml").write_text(text)
        yield folder / f"{i}.toml"


@pytest.mark.parametrize("make", [image_configs, healpix_configs])
def test_the_likelihood_is_the_same(make, tmp_path):
    models = [Config(path).model(print, False) for path in written(make, tmp_path, 0)]
    assert [model.warnings for model in models] == [[]] * 3
    assert len({model.overview().split("\n")[0] for model in models}) == 1
    for values in (TRUTH, {**TRUTH, "sources.n_sources": 150.0, "sources.flux": 0.04}):
        assert np.ptp([model.log_likelihood(values) for model in models]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [image_configs, healpix_configs])
def test_the_fit_is_the_same(make, seed, tmp_path):
    fitted = []
    for path in written(make, tmp_path, seed):
        out = path.with_suffix("")
        assert main(["fit", str(path), "--out", str(out), "--method", "map", "--quiet"]) == 0
        fitted.append(json.loads((out / "summary.json").read_text())["parameters"])
    for name in (*TRUTH, "sources.intensity", "smooth.intensity"):
        best, error = (
            [f[name]["best"] for f in fitted],
            fitted[0][name]["q84"] - fitted[0][name]["q16"],
        )
        print(name, best, np.ptp(best) / (error / 2))
        assert np.ptp(best) < 0.05 * error / 2
        assert abs(best[0] - TRUTH.get(name, best[0])) < 3 * error
