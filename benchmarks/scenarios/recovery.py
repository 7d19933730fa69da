"""The five scenarios in which a population is recovered by CPG and by NPTF."""

from functools import partial
from typing import Any

import jax
import numpy as np
from journal import Journal
from matplotlib.figure import Figure
from scipy import stats

import cpg_jax as cpg

from .figures import recovery_figure
from .fits import all_converged, converged_trial, fit_trial, pooled_fit, quick_peak, summary
from .scores import linearised_bias

MOSAICS = ("anisotropic", "realistic")
# No number of these images fixes the faint slope, and its prior would pass for a bias in N.
HELD = {"sources.index_2": -2.0}
LINEARISED = "cpg bias and standard error over 3000 images"
NPTF_SIGN = {"nonuniform": 1, "anisotropic": -1, "subbin": -1}


def population_at(values: dict) -> cpg.BrokenPowerLaw:
    flux = values["sky.total_flux"] * values["sky.fraction_1"]
    slopes = [values["sources.index_1"], values["sources.index_2"]]
    return cpg.BrokenPowerLaw.from_natural(values["sources.n_sources"], flux, slopes)


def errors(scenario: Any, values: dict) -> dict[str, float]:
    """How far parameter values are from the truth."""
    truth = scenario.population
    found = {"ln N": np.log(values["sources.n_sources"] / truth.n_sources)}
    if scenario.name == "realistic":
        fitted = population_at(values)
        for times in (2, 5):
            flux = times * truth.breaks[0]
            found[f"ln N(>{times} F_b)"] = np.log(fitted.n_above(flux) / truth.n_above(flux))
        found["index_1"] = values["sources.index_1"] - truth.indices[0]
    else:
        found["ln F"] = np.log(values["sources.total_flux"] / truth.total_flux)
    return {name: float(value) for name, value in found.items()}


def estimate(value: float, influence: np.ndarray) -> list[float]:
    """A pooled value and its standard error."""
    return [float(value), float(np.std(influence, ddof=1) * np.sqrt(len(influence)))]


def run(scenario: Any, seed: int, trials: int, journal: Journal) -> tuple[dict, Figure]:
    mosaic = scenario.name in MOSAICS
    n_images = max(2 * trials, 8) if mosaic else max(12 * trials, 30)
    images = [scenario.simulate([seed, i]).counts for i in range(n_images)]
    measure = partial(errors, scenario)
    fits, pooled, figures = {}, {}, {"images": n_images}
    for method in ("cpg", "nptf"):
        if mosaic:  # 1% on the second moment of ε is far below these fits' errors, and much quicker
            scenario._responses[method] = scenario.response(method).coarsened(0.01)
        model = scenario.model(images[0], method)
        fits[method] = []
        for i, image in enumerate(images[:trials]):
            # A mosaic's fit is long enough to repay code that is compiled for its own counts.
            own = scenario.model(image, method) if mosaic else model
            fit = journal.entry(f"{method} {i}", converged_trial, own, image, 1000 * seed + i)
            fits[method].append(fit)
        start = np.array(fits[method][0]["center"])
        peaks = [
            journal.entry(f"{method} {i} peak", quick_peak, model, image, start)
            for i, image in enumerate(images[: 0 if mosaic else None])
        ]
        start = np.median([fit["center"] for fit in peaks or fits[method]], axis=0)
        pooled[method] = journal.entry(
            f"{method} pooled over {n_images}", pooled_fit, model, images, start, HELD, measure
        )
        values = [peak["peak"] for peak in peaks] or [fit["best"] for fit in fits[method]]
        single = [measure(each)["ln N"] for each in values]
        figures[method] = {
            "pooled bias and standard error": {k: estimate(**v) for k, v in pooled[method].items()},
            "mean error of ln N in single fits, and standard error": [
                np.mean(single),
                stats.sem(single) if len(single) > 1 else None,
            ],
            "median error of ln N in single fits": np.median(single),
            "trials": [summary(fit) for fit in fits[method]],
        }
        print(method, figures[method]["pooled bias and standard error"], flush=True)
        if method == "cpg" and scenario.name == "nptf-valid":
            fits["emcee"] = [
                journal.entry("emcee", fit_trial, model, images[0], "emcee", seed, 4000)
            ]
        jax.clear_caches()

    figures["nptf minus cpg"] = {
        name: estimate(
            theirs["value"] - ours["value"], np.subtract(theirs["influence"], ours["influence"])
        )
        for (name, ours), theirs in zip(pooled["cpg"].items(), pooled["nptf"].values(), strict=True)
    }
    if scenario.name == "nonuniform":
        figures[LINEARISED] = journal.entry(LINEARISED, linearised_bias, scenario, seed, 3000)
    figures |= judge(scenario, figures, fits, trials)
    return figures, recovery_figure(scenario, {method: fits[method][:trials] for method in fits})


def judge(scenario: Any, figures: dict, fits: dict, trials: int) -> dict:
    """A bias counts if it is beyond what chance gives once in 370 times, as 3σ does."""
    limit = stats.t.ppf(stats.norm.cdf(3), figures["images"] - 1)
    ours, theirs = (figures[method]["pooled bias and standard error"] for method in ("cpg", "nptf"))
    ours = figures.get(LINEARISED, ours)
    claims = {
        f"CPG recovers {name}: bias {bias:+.3f} ± {error:.3f}": bool(abs(bias) < limit * error)
        for name, (bias, error) in ours.items()
    }
    claims |= all_converged(fits["cpg"] + fits["nptf"])
    name = "index_1" if scenario.name == "realistic" else "ln N"
    (bias, error), (shift, shift_error) = theirs[name], figures["nptf minus cpg"][name]
    measured = f"bias {bias:+.3f} ± {error:.3f}, and {shift:+.3f} ± {shift_error:.3f} from CPG"
    found: dict[str, Any] = {}
    if scenario.name == "nptf-valid":
        nptf = {
            f"NPTF agrees and is unbiased: {measured}": abs(bias) < limit * error
            and abs(shift) < 0.02
        }
        nuts, emcee = (np.log(fits[m][0]["draws"]["sources.n_sources"]) for m in ("cpg", "emcee"))
        noise = nuts.std() * 1.25 * np.sqrt(1 / fits["cpg"][0]["ess"] + 1 / fits["emcee"][0]["ess"])
        gap = np.median(emcee) - np.median(nuts)
        claims[f"emcee agrees with NUTS on ln N: {gap:+.3f} ± {noise:.3f}"] = bool(
            abs(gap) < 3 * noise
        )
    else:
        # The same images go through both, so the shift is measured far better than either bias.
        sign = NPTF_SIGN.get(scenario.name, np.sign(bias))
        held = sign * shift > max(limit * shift_error, 0.02) and sign * bias > 0
        nptf = {f"NPTF's {name} is {'high' if sign > 0 else 'low'}: {measured}": held}
    if scenario.name == "subbin":
        modes = {method: count_modes(scenario.response(method)) for method in ("cpg", "nptf")}
        claims[f"CPG's μ has two modes (NPTF's has {modes['nptf']})"] = modes["cpg"] == 2
    if scenario.name == "realistic":
        found["ln N error given ω > 0.9: 2.5, 50 and 97.5%"] = ranges = {
            method: [conditioned(scenario, fit) for fit in fits[method][:trials]]
            for method in ("cpg", "nptf")
        }
        inside = [row[0] < 0 < row[2] for row in ranges["cpg"] if row]
        claim = (
            f"given ω > 0.9, CPG's 95% interval holds N in {sum(inside)} of {len(inside)} trials"
        )
        claims[claim] = bool(inside) and bool(np.mean(inside) >= 0.5)
    return {
        **found,
        "claims": claims,
        "nptf_claims": {claim: bool(held) for claim, held in nptf.items()},
    }


def count_modes(response: cpg.Response) -> int:
    """Groups of nodes over 30% apart that each hold a tenth of the first bin's mass."""
    eps, mass = np.asarray(response.eps), np.asarray(response.mu[0])
    return 1 + int(np.sum(np.diff(np.log(eps[mass > 0.1 * mass.sum()])) > np.log(1.3)))


def conditioned(scenario: Any, fit: dict) -> list[float]:
    number = np.array(fit["draws"]["sources.n_sources"])[
        np.array(fit["draws"]["sky.fraction_1"]) > 0.9
    ]
    if number.size < 20:
        return []
    return np.quantile(
        np.log(number / float(scenario.population.n_sources)), [0.025, 0.5, 0.975]
    ).tolist()
