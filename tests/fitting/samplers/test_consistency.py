"""Stored or shared things are used only with what they belong to."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest

import cpg_jax as cpg
from cpg_jax.fitting.checkpoint import OtherRunError

quietly = pytest.mark.filterwarnings("error::cpg_jax.ModelWarning")
DATA = Path(__file__).parents[2] / "data"
COUNTS = np.array([8, 12, 3, 17, 9, 11, 6, 14])
RESPONSE = cpg.Response([1.0], np.full((8, 1), 1 / 8))
SHORT = {"chains": 1, "warmup": 30, "draws": 30, "starts": 1, "progress": False}
BINS = cpg.FlatBins(3, 1.0)


def own_form(flux=2.0, scale=1.0, counts=COUNTS):
    def form(n):
        return cpg.SingleFlux(scale * n, flux)

    return cpg.Model(counts, [cpg.Population("ps", RESPONSE, form, n=cpg.log_uniform(1, 1e4))])


def shared(order, prior=None, fractions=None):
    maps = {"a": [1.0, 0, 0], "b": [0, 1.0, 0], "c": [0, 0, 1.0], "d": [1.0, 1, 1]}
    parts = [cpg.Poisson(name, np.array(maps[name]) + 0.01) for name in order]
    prior = prior or cpg.log_uniform(1, 1e3)
    return cpg.Model([90, 10, 4], [cpg.SharedFlux("sky", parts, prior, fractions)])


def built(instrument=None, template=None):
    instrument, template = (
        instrument or cpg.Instrument(cpg.DeltaPSF()),
        template or cpg.Template(1.0, BINS),
    )
    return cpg.build_response(instrument, BINS, template, accuracy=0.02, progress=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")
def test_a_checkpoint_is_refused_once_the_users_form_is_edited(tmp_path):
    settings = {**SHORT, "checkpoint": tmp_path / "run.npz"}
    first = cpg.fit(own_form(), **settings)
    for edited in (own_form(flux=2.02), own_form(scale=3.0)):
        with pytest.raises(OtherRunError, match="another model"):
            cpg.fit(edited, **settings)
    np.testing.assert_array_equal(cpg.fit(own_form(), **settings)["ps.n"], first["ps.n"])


@pytest.mark.filterwarnings("ignore:.*(R-hat|effective|diverge).*:cpg_jax.ModelWarning")
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("MAP", {"starts": 1, "progress": False}),
        pytest.param("nuts", SHORT, marks=pytest.mark.slow),
        pytest.param("svi", {"starts": 1}, marks=pytest.mark.slow),
        pytest.param("emcee", {"warmup": 20, "draws": 20}, marks=pytest.mark.slow),
        pytest.param("dynesty", {"live_points": 40}, marks=pytest.mark.slow),
    ],
)
def test_a_result_is_loaded_only_with_its_own_model(tmp_path, method, settings):
    def model(counts=(8, 2), template=(4.0, 1.0)):
        return cpg.Model(counts, [cpg.Poisson("a", np.array(template), dist.Gamma(2.0, 1.0))])

    cpg.save_result(path := tmp_path / "fit.nc", cpg.fit(model(), method, **settings))
    assert cpg.load_result(path, model()).info["method"] == method.lower()
    for other in (model(counts=(2, 8)), model(template=(40.0, 10.0))):
        with pytest.raises(ValueError, match="fit.nc: it is the fit of another model"):
            cpg.load_result(path, other)
    with pytest.warns(cpg.ModelWarning, match="not quite the one"):
        cpg.load_result(path, model(template=(3.5, 1.5)))


@quietly
@pytest.mark.parametrize(
    ("first", "second"), [("ab", "ba"), ("abc", "acb"), ("abc", "cba"), ("ab", "da")]
)
def test_a_joint_model_refuses_a_shared_flux_in_another_order(first, second):
    with pytest.raises(ValueError, match="different places in the SharedFlux sky"):
        cpg.Model.joint([shared(first), shared(second)])
    with pytest.raises(ValueError, match="different places"):
        cpg.Model.joint(
            [shared(order, None, [0.3] * (len(first) - 1)) for order in (first, second)]
        )
    values = {"sky.total_flux": 100.0, "sky.fraction_1": 0.9, "sky.fraction_2": 0.7}
    joint = cpg.Model.joint([shared(first)] * 2)
    assert joint.log_likelihood(values) == pytest.approx(2 * shared(first).log_likelihood(values))


@quietly
def test_a_joint_model_refuses_one_name_for_two_things():
    def field(response, form="single_flux", **parameters):
        parameters = {"n_sources": cpg.log_uniform(1, 99), "total_flux": 9.0, **parameters}
        return cpg.Model(np.ones((3, 3)), [cpg.Population("ps", response, form, **parameters)])

    first = field(built())
    with pytest.raises(ValueError, match="templates of 9 and 25 square degrees"):
        cpg.Model.joint([first, field(built(template=cpg.Template(1.0, BINS, margin=1)))])
    with pytest.raises(ValueError, match="different form"):
        cpg.Model.joint([first, field(built(), "log_normal", sigma=1.0)])
    in_erg = built(cpg.Instrument(cpg.DeltaPSF(), flux_unit="erg / cm² / s"))
    with pytest.raises(ValueError, match="flux in counts and in erg"):
        cpg.Model.joint([field(one, total_flux=cpg.uniform(0, 9)) for one in (built(), in_erg)])
    assert cpg.Model.joint([first, field(built())]).warnings == []


@quietly
def test_a_stored_response_is_loaded_only_with_its_own_instrument_and_template(tmp_path):
    def instrument(sigma=0.2, exposure=5.0):
        return cpg.Instrument(cpg.GaussianPSF(sigma), exposure)

    template, path = cpg.Template(1.0, BINS, margin=0.5), tmp_path / "r.fits"
    cpg.save_response(tmp_path / "first.fits", built(instrument(), template))
    cpg.save_response(path, cpg.load_response(tmp_path / "first.fits"))  # keeps the record
    assert cpg.load_response(path, instrument(), template).origin.template is template
    for arguments, part in [
        ((instrument(sigma=0.22), template), "PSF"),
        ((instrument(exposure=5.5), template), "exposure"),
        ((instrument(), cpg.Template(1.0, BINS, margin=1)), "template"),
    ]:
        with pytest.raises(ValueError, match=f"r.fits was not built from .* its {part} differs"):
            cpg.load_response(path, *arguments)


@quietly
def test_maps_that_carry_other_bins_are_refused_everywhere(tmp_path):
    ring, nested = cpg.HealpixBins(2), cpg.HealpixBins(2, "nested")
    ones, other = cpg.SkyMap(np.ones(48), ring), cpg.SkyMap(np.ones(48), nested)
    response = cpg.build_response(cpg.Instrument(), ring, cpg.Template(1.0, ring), accuracy=0.01)
    for call in (
        lambda: cpg.Model(ones, [cpg.Poisson("a", 1.0, 1.0)]).with_counts(other),
        lambda: cpg.Likelihood(other, [response]),
        lambda: cpg.simulate(cpg.Instrument(), ring, rate=other),
        lambda: cpg.LabelBins(np.arange(48) // 4, ring).rebin(other),
        lambda: cpg.write_map(tmp_path / "m.fits", other, ring),
        lambda: cpg.plots.sky_map(other, ring),
        lambda: ones.filled(other),
    ):
        with pytest.raises(ValueError, match="other bins: its order differs"):
            call()


@quietly
@pytest.mark.parametrize("shape", [0.0, 0.5, 2.0])
def test_catalogues_keep_their_numbers_when_a_weight_is_zero(shape):
    response = built()
    shaped = cpg.Interpolated([response] * 3, [0, 1, 2])
    parts = [
        cpg.Population(name, template, "single_flux", n_sources=50, flux=flux)
        for name, template, flux in [("a", shaped, 1.0), ("b", response, 7.0)]
    ]
    with pytest.warns(cpg.ModelWarning, match="degenerate"):
        (image,) = cpg.Model(np.full((3, 3), 9), parts).simulate({"a.shape": shape})
    expected = [{1} if abs(shape - knot) < 1 else set() for knot in range(3)] + [{7}]
    assert [set(catalogue.flux.round()) for catalogue in image.catalogues] == expected


@quietly
def test_a_simulation_follows_an_instrument_that_was_changed():
    instrument, template = cpg.Instrument(field_of_view=1), cpg.Template(1.0, BINS)
    for column in (0, 2):
        instrument.pointings = (cpg.Pointing((column - 1, 0)),)
        counts = cpg.simulate(instrument, BINS, diffuse=[(900, template)]).counts
        assert counts[1, column] == counts.sum() > 0


@quietly
def test_nptfits_weights_as_they_are_are_refused():
    f_ary, df_rho_div_f_ary = np.array([0.1, 0.5]), np.array([50.0, 2.0])
    with pytest.raises(ValueError, match=r"sum\(f \* weight\) is 6,"):
        cpg.Response.nptf([1.0], f_ary, df_rho_div_f_ary)
    assert float(cpg.Response.nptf([1.0], f_ary, f_ary * df_rho_div_f_ary).moment(1)[0]) == 1


@pytest.mark.slow
@pytest.mark.parametrize("hash_seed", "012")
def test_a_prior_is_described_alike_in_every_process(hash_seed):
    code = (
        "import numpyro.distributions as d;"
        "from cpg_jax.inference.coordinate import Coordinate as C;"
        "print(*(C('a', p) for p in (d.Gamma(2., 3.), d.Normal(5., 1.), d.StudentT(4., 1., 2.))))"
    )
    run = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONHASHSEED": hash_seed},
        capture_output=True,
        text=True,
    )
    assert run.stdout.startswith("Gamma(2.0, 3.0) Normal(5.0, 1.0) StudentT(4.0, 1.0, 2.0")


@pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")
def test_files_that_list_a_priors_numbers_in_another_order_still_open(tmp_path):
    """Both samples are of Gamma(2, 3), which the release that wrote them called Gamma(3.0, 2.0)."""

    def model(*numbers):
        return cpg.Model([8, 2], [cpg.Poisson("a", np.array([4.0, 1.0]), dist.Gamma(*numbers))])

    stored = cpg.load_result(DATA / "result_v1_gamma.nc", model(2.0, 3.0))
    assert stored.info["model"]["priors"] == {"a.norm": "Gamma(3.0, 2.0)"}
    path = shutil.copy(DATA / "checkpoint_v1_gamma.npz", tmp_path / "run.npz")
    resumed = cpg.fit(model(2.0, 3.0), checkpoint=path, **SHORT)
    np.testing.assert_allclose(resumed["a.norm"], stored["a.norm"])
    with pytest.raises(OtherRunError, match="another model"):
        cpg.fit(model(3.0, 2.0), checkpoint=path, **SHORT)
    with pytest.warns(cpg.ModelWarning, match="not quite the one"):
        cpg.load_result(DATA / "result_v1_gamma.nc", model(3.0, 2.0))
    cpg.save_result(tmp_path / "new.nc", resumed)
    with pytest.raises(ValueError, match="another model"):
        cpg.load_result(tmp_path / "new.nc", model(3.0, 2.0))


def on_healpix(width=20.0):
    bins = cpg.HealpixBins(1)
    instrument, template = cpg.Instrument(cpg.GaussianPSF(width)), cpg.Template(1.0, bins)
    response = cpg.build_response(instrument, bins, template, accuracy=0.05, progress=False)
    number = cpg.log_uniform(1, 100)
    sources = cpg.Population("ps", response, "single_flux", n_sources=number, flux=9.0)
    return cpg.Model([3, 0, 7, 12, 1, 4, 9, 2, 0, 5, 6, 3], [sources])


@pytest.mark.filterwarnings("ignore::cpg_jax.ModelWarning")
def test_a_version_1_checkpoint_knows_its_healpix_response_when_that_is_built_anew(tmp_path):
    path = shutil.copy(DATA / "checkpoint_v1_healpix.npz", tmp_path / "run.npz")
    resumed = cpg.fit(on_healpix(), checkpoint=path, calibrate=False, **SHORT)
    np.testing.assert_array_equal(resumed.z, np.load(path)["rows"][:, 30:, :1])
    with pytest.raises(OtherRunError, match="another model"):
        cpg.fit(on_healpix(20.5), checkpoint=path, **SHORT)


@quietly
def test_a_joint_model_refuses_two_images_of_the_same_sources():
    def field(center, frame):
        bins = cpg.WCSBins.about(center, 3, 1.0, frame)
        instrument, template = cpg.Instrument(cpg.DeltaPSF()), cpg.Template(1.0, bins)
        response = cpg.build_response(instrument, bins, template, accuracy=0.02, progress=False)
        sources = cpg.Population("ps", response, "single_flux", n_sources=9, flux=1.0)
        return cpg.Model(np.ones((3, 3)), [sources])

    centre = field((0, 0), "galactic")
    assert cpg.Model.joint([centre, field((0, 0), "equatorial")]).warnings == []
    with pytest.raises(ValueError, match="overlap on the sky"):
        cpg.Model.joint([centre, field((266.4, -28.9), "equatorial")])


def test_knots_with_unlike_shares_in_view_are_refused():
    wide, wider = (built(template=cpg.Template(1.0, BINS, margin=m)) for m in (0.2, 1))
    assert len(cpg.Interpolated([built(), wide], [0, 1]).templates) == 2
    with pytest.raises(ValueError, match="2.2 times the share.*normalize"):
        cpg.Interpolated([built(), wide, wider], [0, 1, 2])
