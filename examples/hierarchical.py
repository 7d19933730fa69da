"""The likelihood inside your own NumPyro model.

    python examples/hierarchical.py

Three fields have numbers of sources drawn from one parent distribution, the same source-count
shape, and diffuse emission with a free normalisation.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import cpg_jax as cpg

jax.config.update("jax_enable_x64", True)

TRUE_N, TRUE_NORM, SLOPES, MEAN_FLUX = (60.0, 150.0, 100.0), 1.3, [4.0, -1.0], 6.0
BINS = cpg.FlatBins(12, 1.0)
DIFFUSE = np.exp(-(BINS.centers[1] ** 2) / 8) * 3  # counts per bin for a normalisation of one


def model(response: cpg.Response, images: list[np.ndarray]) -> None:
    typical = numpyro.sample("typical_log_n", dist.Normal(4.5, 1.5))
    scatter = numpyro.sample("scatter", dist.LogNormal(-0.7, 0.4))
    norm = numpyro.sample("diffuse_norm", dist.LogNormal(0.0, 0.5))
    with numpyro.plate("fields", len(images)):
        numbers = jnp.exp(numpyro.sample("log_n", dist.Normal(typical, scatter)))
    for i, image in enumerate(images):
        law = cpg.BrokenPowerLaw.from_natural(numbers[i], numbers[i] * MEAN_FLUX, SLOPES)
        counts = cpg.CPGCounts([law], [response], rate=norm * DIFFUSE.ravel())
        numpyro.sample(f"field_{i}", counts, obs=image.ravel())


def run() -> cpg.Result:
    instrument, template = cpg.Instrument(cpg.GaussianPSF(0.3)), cpg.Template(1.0, BINS.padded(1))
    laws = [cpg.BrokenPowerLaw.from_natural(n, n * MEAN_FLUX, SLOPES) for n in TRUE_N]
    images = [
        cpg.simulate(instrument, BINS, [(law, template)], rate=TRUE_NORM * DIFFUSE, seed=i).counts
        for i, law in enumerate(laws)
    ]
    return cpg.fit(model, model_args=(cpg.build_response(instrument, BINS, template), images))


if __name__ == "__main__":
    print(run())
    print(f"Truth: log_n = {np.log(TRUE_N).round(2)}, diffuse_norm = {TRUE_NORM}")
