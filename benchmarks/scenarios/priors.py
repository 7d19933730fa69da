"""The priors scenario: how eight priors divide pure Poisson data between sources and diffuse."""

import itertools
from typing import Any

import jax
import numpy as np
from journal import Journal
from matplotlib.figure import Figure

from .fits import all_converged, converged_trial, fit_trial, summary

EDGES = np.linspace(0, 1, 11)
EXCEPTION = ("natural", "log", "uniform")
_KEPT = 4000  # draws of a nested run


def nested_trial(model: Any, image: np.ndarray, seed: int) -> dict:
    trial = fit_trial(model, image, "careful dynesty", seed, _KEPT)
    print(summary(trial), flush=True)
    return trial


def histogram(trial: dict) -> np.ndarray:
    omega = np.array(trial["draws"]["sources.flux_fraction"]).clip(0, 1)
    return np.histogram(omega, EDGES)[0] / omega.size


def run(scenario: Any, seed: int, trials: int, journal: Journal) -> tuple[dict, Figure]:
    images = [scenario.simulate([seed, i]).counts for i in range(trials)]
    figure = Figure(figsize=(13, 5.6), layout="constrained")
    axes = figure.subplots(2, 4, sharex=True, sharey=True)
    found, trials_of, claims = {}, {}, {}
    cases = itertools.product(["standard", "natural"], ["log", "uniform"], ["log", "uniform"])
    for case, ax in zip(cases, axes.flat, strict=True):
        coordinates, number, flux = case
        label = f"{coordinates}: {number} {'A' if coordinates == 'standard' else 'N'}, {flux} F"
        model = scenario.model(
            images[0], coordinates=coordinates, number_prior=number, flux_prior=flux
        )
        fits = [
            journal.entry(f"{label} nested {i}", nested_trial, model, image, 1000 * seed + i)
            if case == EXCEPTION  # whose modes are separate
            else journal.entry(f"{label} {i}", converged_trial, model, image, 1000 * seed + i)
            for i, image in enumerate(images)
        ]
        shares = np.array([histogram(fit) for fit in fits])
        found[label] = {"mean of trials": shares.mean(axis=0).tolist()}
        trials_of[label] = [summary(fit) for fit in fits]
        low, middle, high = np.quantile(shares, [0.16, 0.5, 0.84], axis=0)
        ax.stairs(high, EDGES, baseline=low, fill=True, alpha=0.3)
        ax.stairs(middle, EDGES, color="C0", label="median and 68% of trials")

        flat = coordinates == "natural" and case != EXCEPTION
        if flat:
            claims[f"{label}: ω is flat"] = bool(abs(shares.mean(axis=0) - 0.1).max() < 0.06)
        else:  # these can have separate modes, so nested sampling must show the same
            trial = fits[0]
            if case != EXCEPTION:
                arguments = model, images[0], "dynesty", seed, _KEPT
                trial = journal.entry(f"{label} dynesty", fit_trial, *arguments)
            nested = histogram(trial)
            found[label]["nested"] = nested.tolist()
            ax.stairs(nested, EDGES, color="C3", ls="--", label="nested sampling, first trial")
            if case == EXCEPTION:  # the mode with no sources and a huge flux is all at ω near 1
                spike = float(np.mean(np.array(trial["draws"]["sources.flux_fraction"]) > 0.99))
                claims[f"{label}: ω is not flat; {spike:.1%} is above 0.99, over twice 1%"] = (
                    spike > 0.02
                )
            else:
                ends = [s[0] + s[-1] for s in (nested, shares.mean(axis=0))]
                claims[f"{label}: ω piles at 0 or 1"] = bool(min(ends) > 0.6)
        ax.set(title=label, xlim=(0, 1), ylim=(0, 1.03))
        print(
            label,
            {key: np.round(value, 2).tolist() for key, value in found[label].items()},
            flush=True,
        )
        jax.clear_caches()
    axes[0, 0].legend(fontsize=8)
    figure.supxlabel("ω, the point sources' share of the flux")
    figure.supylabel("posterior probability per 0.1")
    claims |= all_converged([trial for each in trials_of.values() for trial in each])
    return {"omega": found, "fits": trials_of, "claims": claims}, figure
