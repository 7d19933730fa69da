"""CPG's bias over thousands of images, from their scores at the truth."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cpg_jax as cpg
from cpg_jax.likelihood.solvers.coefficients import tables

SIZE = 4096  # the rare brighter bins are scored at this count


def linearised_bias(scenario: Any, seed: int, n_images: int) -> dict[str, list[float]]:
    """The mean and standard error of one Fisher-scoring step from the truth, for ln N and ln F.

    With 15 sources to an image the errors are so skewed that a fit to some tens of images
    understates its own. At fixed parameters each bin's score is a table over counts, so
    thousands of images cost little.
    """
    truth, response = scenario.population, scenario.response().coarsened(0.003)

    @jax.jit
    def coefficients(step: jax.Array) -> jax.Array:
        number, flux = jnp.exp(step[:2]) * jnp.array([truth.n_sources, truth.total_flux])
        law = cpg.BrokenPowerLaw.from_natural(number, flux, truth.indices.at[0].add(step[2]))
        table, scale = tables([law], [(jnp.log(response.eps), None)], SIZE)
        return response.mu @ table.T * jnp.exp(scale - np.arange(SIZE) * 2.5 / SIZE)  # damped

    def log_prob(step: np.ndarray) -> np.ndarray:
        spectrum = np.fft.rfft(np.asarray(coefficients(step)), 8 * SIZE)
        return np.log(abs(np.fft.irfft(np.exp(spectrum))[:, :SIZE]))

    images = np.array([scenario.simulate([seed, i]).counts.ravel() for i in range(n_images)])
    table = np.array([log_prob(h) - log_prob(-h) for h in 1e-3 * np.eye(3)]) / 2e-3
    scores = table[:, np.arange(response.n_bins), images.clip(0, SIZE - 1)]
    steps = np.linalg.solve(np.einsum("aib,cib->ac", scores, scores) / n_images, scores.sum(axis=2))
    return {
        name: [row.mean(), row.std() / np.sqrt(n_images)]
        for name, row in zip(["ln N", "ln F"], steps, strict=False)
    }
