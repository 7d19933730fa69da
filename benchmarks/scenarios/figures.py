"""Figures for the scenarios in which a population is recovered."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import cpg_jax as cpg
from cpg_jax.plots.maps import draw_response
from cpg_jax.plots.posterior import draw_contours

UNIT = "photons / cm² / s / keV"


def contours(ax: Any, scenario: Any, fits: list[dict], title: str) -> None:
    for i, fit in enumerate(fits):
        x, y = (np.log10(fit["draws"][f"sources.{key}"]) for key in ("n_sources", "total_flux"))
        near = x < np.median(x) + 2  # a tail towards the Poisson limit can span many decades
        draw_contours(ax, x[near], y[near], f"C{i}")
    ax.axvline(np.log10(scenario.population.n_sources), color="k", lw=0.8)
    ax.axhline(np.log10(scenario.population.total_flux), color="k", lw=0.8)
    ax.set(title=title, xlabel="log₁₀ N", ylabel=f"log₁₀ total flux [{UNIT}]")


def cumulative(ax: Any, scenario: Any, fits: list[dict], least_share: float, title: str) -> None:
    flux = float(scenario.population.breaks[0]) * np.geomspace(0.03, 20, 60)
    curve = jax.jit(lambda *p: cpg.BrokenPowerLaw(p[0], [p[1]], list(p[2:])).n_above(flux))
    for i, fit in enumerate(fits):
        draws = np.array(
            [fit["draws"][f"sources.{k}"] for k in ("amplitude", "break_1", "index_1", "index_2")]
        )
        kept = np.array(fit["draws"]["sky.fraction_1"]) > least_share
        if kept.sum() >= 20:
            band = np.quantile(np.asarray(jax.vmap(curve)(*draws))[kept], [0.16, 0.84], axis=0)
            ax.plot(flux, band.T, "--", color=f"C{i}", lw=1.0)
    ax.loglog(flux, scenario.population.n_above(flux), "k", label="truth")
    ax.set(title=title, xlabel=f"F [{UNIT}]", ylabel="N(>F), 16% and 84%", ylim=(3, 3e4))
    ax.legend(loc="lower left")


def recovery_figure(scenario: Any, fits: dict[str, list[dict]]) -> Figure:
    """CPG above NPTF. Each colour is a trial, with its 68% and 95% regions; black is the truth."""
    figure = Figure(figsize=(15 if "emcee" in fits else 10, 7.5), layout="constrained")
    axes = figure.subplots(2, 2 + ("emcee" in fits), sharex="col", sharey="col")
    for row, method in zip(axes, ("cpg", "nptf"), strict=True):
        if scenario.name == "realistic":
            cumulative(row[0], scenario, fits[method], 0.0, method.upper())
            cumulative(row[1], scenario, fits[method], 0.9, f"{method.upper()}, given ω > 0.9")
        else:
            contours(row[0], scenario, fits[method], method.upper())
            response = scenario.response(method)
            draw_response(
                row[1], response, np.arange(0, response.n_bins, 1 + response.n_bins // 100), lw=0.6
            )
            row[1].set_title(f"{method.upper()} response of each bin")
    if "emcee" in fits:
        overlay = [fits["cpg"][0], fits["emcee"][0]]
        contours(axes[0, 2], scenario, overlay, "First trial: NUTS (blue) and emcee (orange)")
        axes[0, 2].tick_params(labelbottom=True)
        axes[1, 2].set_axis_off()
    return figure
