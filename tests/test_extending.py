"""PSFs, source-count functions and bins from outside the package."""

import ast
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cpg_jax as cpg

EXAMPLE = Path(__file__).parents[1] / "examples/extending.py"


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(EXAMPLE))


def test_the_example_is_short_and_uses_public_names_alone():
    nodes = list(ast.walk(ast.parse(EXAMPLE.read_text(encoding="utf-8"))))
    lengths = [n.end_lineno - n.lineno + 1 for n in nodes if isinstance(n, ast.ClassDef)]
    assert len(lengths) == 2 and max(lengths) < 30
    attributes = [n for n in nodes if isinstance(n, ast.Attribute)]
    assert {n.attr for n in attributes if ast.unparse(n.value) == "cpg"} <= set(cpg.__all__)
    defined = [n.name for n in nodes if isinstance(n, ast.FunctionDef) and n.name != "__init__"]
    assert not [name for name in [n.attr for n in attributes] + defined if name.startswith("_")]
    assert not [n for n in nodes if isinstance(n, ast.ImportFrom) and "cpg" in n.module]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "method"), [(0, "map"), (1, "map"), (2, "nuts")])
def test_the_example_recovers_its_truth(example, seed, method):
    result = example["run"](seed, method, **{"chains": 2} if method == "nuts" else {})
    assert result.converged and result.inflation["sources.total_flux"] > 1.1
    for name in ("norm", "knee"):
        logs = np.log(result[f"sources.{name}"])
        assert abs(logs.mean() - np.log(example["TRUTH"][name])) < 4 * logs.std() < 1.5


def test_a_formula_alone_gives_the_moments_and_random_fluxes(example):
    law = example["Schechter"](300.0, 12.0, 0.5)
    exact = [
        300 * 12**k * special.gamma(k + 0.5) * special.gammaincc(k + 0.5, 0.1 / 12) for k in (0, 1)
    ]
    np.testing.assert_allclose([law.n_sources, law.total_flux], exact, rtol=1e-9)
    gamma = stats.gamma(0.5, scale=12)
    fluxes = law.sample(jax.random.key(0), 5000)
    assert stats.kstest(gamma.sf(fluxes) / gamma.sf(0.1), "uniform").pvalue > 1e-4


@pytest.mark.slow
def test_a_formula_alone_gives_the_likelihood_and_its_gradient():
    class Bell(cpg.SmoothCounts):
        number: float
        flux_range = (1e-3, 1e4)

        def formula(self, flux):
            return self.number * cpg.LogNormal(1.0, 3.0, 0.6).dnds(flux)

    like = cpg.Likelihood([0, 4, 30], [cpg.Response([0.5, 2.0], np.full((3, 2), 0.1))])
    ours, theirs = (
        jax.value_and_grad(lambda n, law=law: like.log_prob([law(n)], 0.5))(7.0)
        for law in (Bell, lambda n: cpg.LogNormal(n, 3.0, 0.6))
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)


def test_a_wrong_source_count_subclass_is_told_why():
    class Base(cpg.SmoothCounts):
        norm: float

    class Unlimited(Base):
        def formula(self, flux):
            return self.norm * jnp.exp(-flux)

    class Limited(Unlimited):
        flux_range = (0.1, 10.0)

    class Annotated(Unlimited):
        flux_range: tuple = (0.1, 10.0)

    for make, norm, message in [
        (Base, 1.0, "formula"),
        (Unlimited, 1.0, "flux_range must be finite and positive"),
        (Limited, -1.0, "finite and non-negative, but is not at F=0.1"),
        (Annotated, 1.0, "flux_range is a setting"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            make(norm)


def profile_psf(function):
    return type("Own", (cpg.CircularPSF,), {"profile": staticmethod(function)})()


@pytest.mark.parametrize("sigma", [1e-4, 0.02, 3.0])
def test_a_profile_alone_gives_a_psf_of_any_size(sigma):
    psf = profile_psf(lambda r: np.exp(-((r / sigma) ** 2) / 2))
    for fraction in (0.01, 0.68, 0.9999):
        assert psf.containment(fraction) == pytest.approx(
            stats.rayleigh.ppf(fraction) * sigma, 1e-4
        )
    dx, dy = psf.draw(np.random.default_rng(0), np.zeros(5000), np.zeros(5000))
    assert min(stats.kstest(a / sigma, "norm").pvalue for a in (dx, dy)) > 1e-4


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        (lambda r: 1 - r, "non-negative, but is not at 1"),
        (lambda r: 0 * r, "zero everywhere"),
        (lambda r: 1 / (1 + r), "beyond 90°"),
    ],
)
def test_a_profile_that_is_no_psf_is_refused(profile, message):
    with pytest.raises(ValueError, match=message):
        profile_psf(profile).containment(0.5)


def test_draws_alone_give_a_response():
    class Drawn(cpg.PSF):
        def draw(self, rng, x, y):
            return tuple(rng.normal(0, 0.4, (2, x.size)))

    bins = cpg.FlatBins(3, 1.0)
    ours, theirs = (
        cpg.build_response(cpg.Instrument(psf), bins, cpg.Template(1.0, bins), accuracy=0.3)
        for psf in (Drawn(), cpg.GaussianPSF(0.4))
    )
    assert ours.origin.method == "sample"
    for order in (1, 2):
        np.testing.assert_allclose(ours.moment(order), theirs.moment(order), rtol=0.03)


class Rings(cpg.Bins):
    """Rings of equal area about the origin of a plane, or about a sphere's north pole."""

    shape = (6,)

    def __init__(self, area, frame="flat"):
        self.area, self.frame = area, frame
        self.sphere = 4 * np.pi * np.degrees(1.0) ** 2

    def index(self, x, y):
        flat = self.frame == "flat"
        inside = np.pi * (x**2 + y**2) if flat else self.sphere * (1 - np.sin(np.radians(y))) / 2
        return np.where(inside < 6 * self.area, inside // self.area, -1)

    def position(self, bins, u, v):
        inside = (bins + u) * self.area
        if self.frame != "flat":
            return 360 * v, np.degrees(np.arcsin(1 - 2 * inside / self.sphere))
        place = np.sqrt(inside / np.pi) * np.exp(2j * np.pi * v)
        return place.real, place.imag


@pytest.mark.parametrize("frame", ["flat", "galactic"])
def test_two_methods_give_bins_with_responses_files_and_plots(frame, tmp_path):
    bins, wide = Rings(2.0, frame), Rings(6.0, frame)
    np.testing.assert_allclose(bins.areas, 2.0, rtol=1e-5)
    instrument, template = cpg.Instrument(cpg.GaussianPSF(0.2)), cpg.Template(1.0, wide)
    response = cpg.build_response(instrument, bins, template, accuracy=0.3)
    np.testing.assert_allclose(response.moment(1), 2 / 36, rtol=0.02)
    counts = cpg.simulate(instrument, bins, diffuse=[(180_000, template)]).counts
    assert abs(counts - 10_000).max() < 450

    cpg.save_response(tmp_path / "r.fits", response)
    np.testing.assert_array_equal(cpg.load_response(tmp_path / "r.fits", bins=bins).mu, response.mu)
    for given, message in [(None, "give them as bins"), (wide, "other bins")]:
        with pytest.raises(ValueError, match=message):
            cpg.load_response(tmp_path / "r.fits", bins=given)
    with pytest.raises(ValueError, match="margin is for images"):
        cpg.Template(1.0, bins, margin=1.0)
    shown = cpg.plots.sky_map(counts, bins).axes[0].images[0].get_array().compressed()
    assert set(shown) == set(counts)


class Squares(cpg.Bins):
    shape = (2, 3)

    def index(self, x, y):
        column, row = np.floor(x), np.floor(y)
        return np.where((column >= 0) & (column < 3) & (row >= 0) & (row < 2), 3 * row + column, -1)

    def position(self, bins, u, v):
        return bins % 3 + u, bins // 3 + v


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ({"index": lambda s, x, y: Squares.index(s, np.trunc(x), y)}, "round down"),
        ({"index": lambda s, x, y: 2 * np.floor(x) + np.floor(y)}, "position of bin 1 in bin 2"),
        ({"index": lambda s, x, y: np.floor(x) + 3 * np.floor(y)}, "give -1 outside"),
        ({"position": lambda s, b, u, v: Squares.position(s, b, u**2, v)}, "not even over bin 0"),
        ({"frame": "Galactic"}, "frame cannot be 'Galactic'"),
    ],
)
def test_a_slip_in_a_users_bins_is_refused(slip, message):
    np.testing.assert_allclose(Squares().areas, 1.0)
    with pytest.raises(ValueError, match=message):
        cpg.Template(1.0, type("Slipped", (Squares,), slip)())


def test_a_slip_in_a_users_psf_is_refused():
    class Scalars(cpg.PSF):
        def draw(self, rng, x, y):
            return rng.normal(), rng.normal()

    class Doubled(cpg.GaussianPSF):
        def quadrature(self, *arguments):
            dx, dy, weights = super().quadrature(*arguments)
            return dx, dy, 2 * weights

    for psf, message in [(Scalars(), "shape of x"), (Doubled(0.1), "sum to 2")]:
        with pytest.raises(ValueError, match=message):
            cpg.Instrument(psf)


def test_a_psf_that_is_changed_forgets_its_old_width():
    psf = cpg.GaussianPSF(0.2)
    before, psf.sigma = psf.containment(0.5), 0.4
    assert psf.containment(0.5) == pytest.approx(2 * before)


def test_subclasses_keep_their_defaults_and_cannot_hide_the_totals():
    class Labelled(cpg.BrokenPowerLaw):
        label: str = "agn"

    assert Labelled.from_natural(1.0, 2.0, [3.0, 0.5]).label == "agn"
    with pytest.raises(TypeError, match="make the form a function"):

        class Total(cpg.SmoothCounts):
            total_flux: float
