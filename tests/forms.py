"""A model for each way of writing a population, all on one small image."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import cpg_jax as cpg
from cpg_jax import Poisson, Population, SharedFlux, log_uniform, uniform, uniform_angle

COUNTS = [4, 0, 9, 3, 12, 5, 0, 7, 2, 15, 6, 0, 3, 8, 4, 11] * 2
SLOPE = np.linspace(0.5, 1.5, 32)


def cut_off(flux, norm, slope):
    return norm * flux**-slope * jnp.exp(-flux / 30)


def own_form(**parameters):
    return cpg.CustomCounts(cut_off, parameters, 0.01, 300.0, nodes=16)


def own_shared_form(total_flux, flux):
    return cpg.SingleFlux(total_flux / flux, flux)


def components(name, decades):
    """The priors on amounts span ``decades`` on each side of about the right value."""

    def around(value):
        return log_uniform(value / 10**decades, value * 10**decades)

    even = cpg.Response([0.5, 1.0], np.full((32, 2), 1 / 48))
    sloped = cpg.Response([0.5, 1.0], np.outer(SLOPE, [1, 1]) / 48)
    number, flux, sigma = around(50), around(150), uniform(0.2, 2)
    slopes = [uniform_angle(2, 5), uniform_angle(-3, 1)]
    natural = {"n_sources": number, "indices": slopes}
    pinned, loose = Poisson("bg", 1.0, uniform(0.8, 1.2)), Poisson("bg", 1.0, uniform(0, 6))

    def sources(*form, **parameters):
        return Population("ps", even, *form, **parameters)

    three = [slopes[0], uniform(0, 3), slopes[1]]
    four = [uniform(2.05, 5), uniform(1, 3), uniform(1, 3), uniform(-2, 1.99)]
    breaks = [uniform(8, 30), uniform(2, 8), uniform(0.1, 1)]
    single = Population("one", sloped, "single_flux", n_sources=number)
    inner = SharedFlux("inner", [single, Poisson("haze", even)], fractions=[uniform(0.1, 0.7)])
    return {
        "natural": [sources(total_flux=flux, **natural), pinned],
        "natural, two breaks": [
            sources(
                n_sources=number, total_flux=flux, indices=three, break_ratios=[uniform(0.1, 1)]
            ),
            loose,
        ],
        "standard": [sources(amplitude=around(5), breaks=[around(3)], indices=slopes), loose],
        "standard, three breaks": [
            sources(amplitude=around(0.05), breaks=breaks, indices=four),
            loose,
        ],
        "overlapping breaks": [
            sources(amplitude=around(2), breaks=[uniform(1, 9), uniform(1, 9)], indices=three)
        ],
        "single flux, by total": [sources("single_flux", n_sources=number, total_flux=flux)],
        "single flux": [sources("single_flux", n_sources=uniform(0, 200), flux=around(3)), loose],
        "log-normal, by total": [
            sources("log_normal", n_sources=number, total_flux=flux, sigma=sigma)
        ],
        "log-normal": [sources("log_normal", n_sources=number, median_flux=around(2), sigma=sigma)],
        "own form": [sources(own_form, norm=around(20), slope=uniform(1, 2)), loose],
        "shared": [SharedFlux("sky", [sources(**natural), Poisson("haze", even)], flux), pinned],
        "shared three ways": [
            SharedFlux(
                "sky",
                [Poisson("glow", sloped), sources(own_shared_form, flux=around(3)), inner],
                flux,
            )
        ],
        "other priors": [
            sources(
                "single_flux", n_sources=dist.Gamma(3.0, 0.05), total_flux=dist.LogNormal(5, 0.5)
            ),
            Poisson("bg", cpg.Mixture([SLOPE, SLOPE[::-1]]), dist.HalfNormal(2.0)),
        ],
        "switched off": [sources(amplitude=0.0, breaks=[around(3)], indices=slopes), loose],
        "joint 1": [SharedFlux("sky", [sources(**natural), Poisson("haze", even)], flux)],
        "joint 2": [SharedFlux("far", [sources(**natural), Poisson("fog", even)], flux)],
        "joint 3": [
            SharedFlux(
                "sky", [single, Poisson("mist", even)], flux, [cpg.Parameter("w", uniform(0, 1))]
            )
        ],
        "fixed N and a shared N": [
            sources(n_sources=50, total_flux=flux, indices=slopes),
            Population("a", sloped, "single_flux", n_sources=cpg.Parameter("n", number), flux=1.0),
            Population(
                "b", even, "single_flux", n_sources=cpg.Parameter("n", number), total_flux=20
            ),
        ],
    }[name]


NAMES = [
    "natural",
    "natural, two breaks",
    "standard",
    "standard, three breaks",
    "overlapping breaks",
    "single flux, by total",
    "single flux",
    "log-normal, by total",
    "log-normal",
    "own form",
    "shared",
    "shared three ways",
    "other priors",
    "fixed N and a shared N",
    "switched off",
    "joint",
]


def model_of(name, decades):
    with warnings.catch_warnings(category=cpg.ModelWarning, action="ignore"):
        if name == "joint":  # which shares a population, and divides one flux in two ways
            return cpg.Model.joint([model_of(f"joint {i}", decades) for i in (1, 2, 3)])
        return cpg.Model(COUNTS, components(name, decades))
