"""Fits of the paper's trials, as plain values that a journal can keep."""

import time
from collections import Counter
from collections.abc import Callable

import numpy as np

import cpg_jax as cpg
from cpg_jax.inference.diagnostics import GOAL
from cpg_jax.inference.optimize import minimize, objective
from cpg_jax.inference.parallel import in_parallel

SETTINGS = {
    "nuts": {},  # which goes on until it has converged
    "careful nuts": {"target_accept": 0.95},
    "emcee": {"walkers": 16, "warmup": 300, "draws": 900},
    "careful dynesty": {"live_points": 400},
    "dynesty": {"live_points": 100},
}


def converged_trial(model: cpg.Model, image: np.ndarray, seed: int) -> dict:
    """By NUTS; or by dynesty, if that finds separate modes or its chains stay apart.

    A run whose only fault is its divergences is repeated with a higher target, as it advises.
    """
    trial = fit_trial(model, image, "nuts", seed)
    if not trial["converged"] and (trial["separate"] or trial["r_hat"] >= GOAL.r_hat):
        trial = fit_trial(model, image, "careful dynesty", seed) | {"nuts": summary(trial)}
    elif not trial["converged"]:
        trial = fit_trial(model, image, "careful nuts", seed) | {"nuts": summary(trial)}
    print(summary(trial), flush=True)
    return trial


def summary(trial: dict) -> dict:
    return {key: value for key, value in trial.items() if key not in ("draws", "best", "center")}


def all_converged(trials: list[dict]) -> dict[str, bool]:
    """The claim that they have."""
    done = Counter(trial["method"] for trial in trials if trial["converged"])
    claim = f"of {len(trials)} fits, {done['nuts']} converged by NUTS, {done['dynesty']} by dynesty"
    return {claim: done.total() == len(trials)}


def fit_trial(
    model: cpg.Model, image: np.ndarray, method: str, seed: int, kept: int = 2000
) -> dict:
    start = time.perf_counter()
    result = cpg.fit(
        model.with_counts(image),
        method.split()[-1],
        seed=seed % 2**32,
        calibrate=False,
        progress=False,
        **SETTINGS[method],
    )
    size = result[model.parameters[0]].size
    rows = np.linspace(0, size - 1, min(kept, size)).astype(int)
    return {
        "method": method.split()[-1],
        "draws": {name: result[name][rows].tolist() for name in result.samples},
        "best": result.best,
        "center": result.center.tolist(),
        "r_hat": max((row["r_hat"] for row in result.info["convergence"].values()), default=None),
        "ess": min((row["ess"] for row in result.info["convergence"].values()), default=None),
        "divergences": result.info.get("divergences"),
        "gradients": result.info.get("gradients"),
        "fallback": result.info.get("fallback"),
        "converged": bool(result.converged),
        "separate": any("separate peak" in message for message in result.warnings),
        "seconds": round(time.perf_counter() - start),
    }


def quick_peak(model: cpg.Model, image: np.ndarray, start: np.ndarray) -> dict:
    """The posterior's peak for one more image, by climbing from that of an earlier one."""
    function = objective(model.with_counts(image).posterior, in_z=True)
    center, _ = minimize(function, start, 0.1 * np.eye(start.size), 1e-4)
    values = {name: float(value) for name, value in model.posterior.space.physical(center).items()}
    return {"peak": values, "center": center.tolist()}


def pooled_fit(
    model: cpg.Model, images: list[np.ndarray], start: np.ndarray, held: dict, measure: Callable
) -> dict:
    """One fit to all the images, which has none of a single small image's own bias.

    The parameters in ``held`` keep those values. For each of ``measure(parameters)`` it gives
    the value and every image's influence on it, whose scatter is a standard error that holds
    although bins are correlated.
    """
    functions = [objective(model.with_counts(image).posterior, in_z=False) for image in images]
    coordinates = model.posterior.space.entries
    start = np.array(
        [
            c.z(held[c.name]) if c.name in held else z
            for c, z in zip(coordinates, start, strict=True)
        ]
    )
    free = np.eye(start.size)[:, [name not in held for name in model.parameters]]

    def terms(z: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(
            map(
                np.array, zip(*in_parallel(model.posterior, lambda f: f(z), functions), strict=True)
            )
        )

    def total(z: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = terms(z)
        return values.sum() + z @ z / 2, gradients.sum(axis=0) + z  # the prior counts once

    def derivative(function: Callable, z: np.ndarray) -> np.ndarray:
        return np.array([function(z + h) - function(z - h) for h in 1e-5 * free.T]) / 2e-5

    def curvature(z: np.ndarray) -> np.ndarray:
        return derivative(lambda z: total(z)[1], z) @ free

    def measured(z: np.ndarray) -> np.ndarray:
        return np.array(list(measure(model.posterior.space.physical(z)).values()))

    sizes, axes = np.linalg.eigh(curvature(start))
    peak, _ = minimize(total, start, free @ axes / np.sqrt(np.maximum(abs(sizes), 1)), 1e-3)
    shifts = -np.linalg.solve(curvature(peak), (terms(peak)[1] @ free).T)
    found, influence = (
        measure(model.posterior.space.physical(peak)),
        derivative(measured, peak).T @ shifts,
    )
    return {
        name: {"value": float(found[name]), "influence": row.tolist()}
        for name, row in zip(found, influence, strict=True)
    }
