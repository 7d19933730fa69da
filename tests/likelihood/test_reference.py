"""Against mpmath, the authors' C++ library and NPTFit."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
import twin

import cpg_jax as cpg

ROOT = Path(__file__).parents[2]
CASES = json.loads((ROOT / "tests/data/log_prob_cases.json").read_text())
WORKLOADS = {
    "xray_single": -524.884225943,
    "uniform": -4930.82118779,
    "fermi_gc": -30994.0396083,
    "xray_mosaic": -5131.0440936,
}


@jax.jit
@jax.value_and_grad
def value_and_grad(parameters, like):
    return like.log_prob([parameters[0]], rate=parameters[1])


@pytest.mark.parametrize("method", ["auto", pytest.param("logsumexp", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", sorted({case["kind"] for case in CASES}))
def test_reference_cases(kind, method):
    for case in (case for case in CASES if case["kind"] == kind):
        response = cpg.Response(case["eps"], [case["mu"]])
        like = cpg.Likelihood([case["count"]], [response], method=method)
        if len(case["breaks"]) > 1:  # one layout for all of these, to save compiling
            like = cpg.Likelihood([511], [response], method=method).with_counts([case["count"]])
        law = cpg.BrokenPowerLaw(case["amplitude"], case["breaks"], case["indices"])
        value, (by_law, by_rate) = value_and_grad((law, case["rate"]), like)
        assert value == pytest.approx(case["log_prob"], rel=1e-9, abs=1e-9)
        for name, derivative in {
            "d_log_rate": by_rate * case["rate"],
            "d_log_amplitude": by_law.amplitude * law.amplitude,
            "d_log_breaks": by_law.breaks * law.breaks,
            "d_indices": by_law.indices,
        }.items():
            assert derivative.tolist() == pytest.approx(case[name], rel=1e-6, abs=1e-6), name


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKLOADS)
def test_workloads(name, request):
    folder = request.getfixturevalue("shared") if name == "fermi_gc" else ROOT / "benchmarks"
    data = np.load(folder / "workloads" / f"{name}.npz")
    like = cpg.Likelihood(data["counts"], [cpg.Response(data["eps"], mu) for mu in data["mu"]])
    laws = list(map(cpg.BrokenPowerLaw, data["amplitude"], data["breaks"], data["indices"]))
    assert like.log_prob(laws, rate=data["rate"]) == pytest.approx(WORKLOADS[name], rel=1e-9)


@pytest.mark.slow
def test_nptfit_on_the_galactic_centre(shared):
    reference = json.loads((shared / "reference/nptfit_fermi_gc.json").read_text())
    pixels = np.load(shared / "reference/fermi_gc_pixels.npy")
    maps = {path.stem: np.load(path) for path in (shared / "data/fermi_healpix").glob("*.npy")}
    relative = maps["fermidata_exposure"] / maps["fermidata_exposure"].mean()
    responses = [
        cpg.Response.nptf((maps[name] / relative)[pixels], reference["f"], reference["weight"])
        for name in ("template_gce", "template_dsk")
    ]
    like = cpg.Likelihood(maps["fermidata_counts"][pixels], responses)
    for case in reference["cases"]:
        rate = sum(norm * maps[f"template_{name}"] for name, norm in case["poisson"].items())
        laws = [cpg.BrokenPowerLaw(**case[name]) for name in ("gce", "dsk")]
        precision = 1e-11 if len(case["gce"]["breaks"]) == 1 else 1e-5
        expected = pytest.approx(case["log_likelihood"], rel=precision)
        assert like.log_prob(laws, rate=rate[pixels]) == expected


@pytest.mark.slow
def test_coefficients_below_the_smallest_float():
    """The one bright source that explains this count has a probability near 1e-390."""
    arguments = 1e20, [1e-12], [30.0, -1.0]
    nu = [twin.power_law_entry(j, 1.0, *arguments) for j in range(201)]
    like = cpg.Likelihood([200], [cpg.Response([1.0], [[1.0]])])
    value, (gradient, _) = value_and_grad((cpg.BrokenPowerLaw(*arguments), 0.0), like)
    assert value == pytest.approx(twin.log_prob(200, nu), rel=1e-10)
    assert gradient.amplitude * 1e20 == pytest.approx(1.0, abs=1e-2)


@pytest.mark.slow
def test_a_bin_of_100_000_counts():
    """Against a sum over the number of sources, for a single flux."""
    from scipy import special, stats

    n = np.arange(1, 3000)
    terms = stats.poisson.logpmf(n, 990.0) + stats.poisson.logpmf(100_000, 100.0 * n + 500)
    like = cpg.Likelihood([100_000], [cpg.Response([1.0], [[1.0]])])
    value = like.log_prob([cpg.SingleFlux(990.0, 100.0)], rate=500.0)
    assert value == pytest.approx(special.logsumexp(terms), rel=1e-9)
