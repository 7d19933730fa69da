"""Round parameters lie exactly on the seams between a kernel's formulas. Nothing may jump there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpg_jax as cpg
from cpg_jax.kernels import panels

NUDGE = 1e-9
FLUXES = [0.25, 0.5, 1, 2, 4, 5, 9, 10, 16, 25, 36, 100, *np.exp(panels.edges(3))]
EPS = [0.1, 0.25, 0.5, 1.0, 1.0, 2.0]
KNOTS = np.array([1.0, 4.0, 16.0, 64.0])


def slopes(rng, n_breaks):
    middle = rng.choice([-1, 0, 1, 1.5, 2, 3], n_breaks - 1)
    return [rng.choice([2.5, 3, 4, 6, 20, 32]), *middle, rng.choice([-30, -2, -1, 0, 0.5])]


def power_law(n_breaks):
    def draw(rng):
        return [*np.sort(rng.choice(FLUXES, n_breaks, replace=False))[::-1], *slopes(rng, n_breaks)]

    return draw, lambda p: cpg.BrokenPowerLaw(1.0, p[:n_breaks], p[n_breaks:])


def falling(flux, slope, knee):
    return flux**-slope * jnp.exp(-flux / knee)


# For each form, how to draw round parameters, and its dN/dF at them.
FORMS = {
    "one break": power_law(1),
    "two breaks": power_law(2),
    "three breaks": power_law(3),
    "natural": (
        lambda rng: [rng.choice([1, 10, 100]), 100, rng.choice([0.25, 0.5]), *slopes(rng, 2)],
        lambda p: cpg.BrokenPowerLaw.from_natural(p[0], p[1], p[3:], p[2:3]),
    ),
    "free form": (
        lambda rng: 4.0 ** -np.cumsum(rng.integers(0, 4, 4)),
        lambda p: cpg.FreeFormCounts(KNOTS, p),
    ),
    "single flux": (lambda rng: [rng.choice(FLUXES)], lambda p: cpg.SingleFlux(4.0, p[0])),
    "log-normal": (
        lambda rng: [rng.choice(FLUXES), rng.choice([0.15, 0.5, 1, 2])],
        lambda p: cpg.LogNormal(4.0, *p),
    ),
    "formula": (
        lambda rng: [rng.choice([0, 1, 2]), rng.choice([10, 100])],
        lambda p: cpg.CustomCounts(
            falling, {"slope": p[0], "knee": p[1]}, np.exp(panels.FIRST_EDGE), 100.0
        ),
    ),
}
# For each route, an image of round counts that takes it.
FEW = np.array([0, 1, 2, 3, 4, 16, 41, 60])
IMAGES = {
    "recursion": FEW,
    "transform": np.array([0, 3, 41, 300]),
    "log-sum-exp": FEW,
    "series from panels": np.tile(FEW, 2),
    "contours": np.repeat([100, 121, 144, 150], 150),
    "thinning": np.append(np.tile(FEW, 2), 20_000),
    "bands, series": FEW,
    "bands, contours": np.repeat([100, 121, 144, 150], 150),
}
QUICK = [("two breaks", "transform"), ("two breaks", "contours"), ("formula", "series from panels")]


def takes(form, route):
    if route == "series from panels":
        return form in ("log-normal", "formula")
    return form != "single flux" or "contours" not in route


def log_likelihood(form, route):
    """As a function of the two values of ε, and then the form's parameters."""
    counts, method = IMAGES[route], "logsumexp" if route == "log-sum-exp" else "auto"
    mu, rate = np.linspace(0.02, 0.5, 2 * counts.size).reshape(-1, 2), 0.5 + np.minimum(counts, 120)

    def function(p):
        law = FORMS[form][1](p[2:])
        if route.startswith("bands"):
            response = cpg.BandedResponse(jnp.stack([p[:2], p[:2]]) / 2, mu)
            like = cpg.BandedLikelihood([counts // 2, counts - counts // 2], [response])
            found = like.log_prob([law], np.stack([rate, rate]) / 2)
        else:
            like = cpg.Likelihood(counts, [cpg.Response(p[:2], mu)], method=method)
            found = like.log_prob([law], rate)
        assert like.route.has_contours == ("contours" in route)
        assert like.route.has_outliers == (route == "thinning")
        return found

    return function


def assert_no_jumps(form, route, n_points):
    rng, function = (
        np.random.default_rng(0),
        jax.jit(jax.value_and_grad(log_likelihood(form, route))),
    )
    for _ in range(n_points):
        p = np.array([*rng.choice(EPS, 2), *FORMS[form][0](rng)], float)
        sizes, (value, gradient) = np.where(p == 0, 1.0, p), function(p)
        assert np.isfinite(value) and np.isfinite(gradient).all(), p
        scale = max(1, abs(value), abs(gradient * sizes).max())
        for step in np.outer([NUDGE, -NUDGE], sizes * rng.uniform(0.5, 1, p.size)):
            new_value, new_gradient = function(p + step)
            assert abs(new_value - value - gradient @ step) < 1e-8 * max(1, abs(value)), p
            assert abs((new_gradient - gradient) * sizes).max() < 1e-6 * scale, p


@pytest.mark.parametrize(
    ("form", "route"),
    [
        pytest.param(form, route, marks=() if (form, route) in QUICK else pytest.mark.slow)
        for form in FORMS
        for route in IMAGES
        if takes(form, route)
    ],
)
def test_no_value_or_gradient_jumps_under_a_nudge(form, route):
    assert_no_jumps(form, route, 6 if route == "thinning" else 150)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_nor_in_an_accelerators_kernels(accelerator_kernels, form):
    assert_no_jumps(form, "recursion", 150)


def test_the_row_on_the_seam_between_two_recurrences_is_kept():
    counts, rate = IMAGES["transform"], np.array([0.5, 2, 20, 150])
    eps, mu, law = [0.3, 1.0], np.linspace(0.02, 0.5, 8).reshape(4, 2), (0.8, [9, 1], [3, 1, -1])
    like = cpg.Likelihood(counts, [cpg.Response(eps, mu)])
    assert like.log_prob([cpg.BrokenPowerLaw(*law)], rate) == pytest.approx(-19.772432, abs=1e-6)


def test_the_gradient_of_the_number_above_a_break():
    def number(breaks):
        return cpg.BrokenPowerLaw(2.0, breaks, [3.0, 1.0, -1.0]).n_above(4.0)

    # N(>F) is F_b + 2 F_b ln(F_b / F) while the second break is at or below F.
    found = jax.jit(jax.grad(number))(np.array([16.0, 4.0]))
    np.testing.assert_allclose(found, [3 + 2 * np.log(4), 0], atol=1e-12)
