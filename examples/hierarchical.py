"""The likelihood inside your own NumPyro model.

    python examples/hierarchical.py

Two fields have numbers of sources drawn from one parent distribution, the same source-count
shape, and diffuse emission with a free normalisation.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

import cpg_jax as cpg

jax.config.update("jax_enable_x64", True)

TRUE_N, TRUE_NORM, SLOPES, MEAN_FLUX = (60.0, 150.0), 1.3, [4.0, -1.0], 6.0
BINS = cpg.FlatBins(12, 1.0)
DIFFUSE = np.exp(-(BINS.centers[1] ** 2) / 8) * 3  # counts per bin for a normalisation of one


def model(response: cpg.Response, images: list[np.ndarray]) -> None:
    typical = numpyro.sample("typical_log_n", dist.Normal(4.5, 1.5))
    scatter = numpyro.sample("scatter", dist.LogNormal(-0.7, 0.4))
    norm = numpyro.sample("diffuse_norm", dist.LogNormal(0.0, 0.5))
    for i, image in enumerate(images):
        n_sources = jnp.exp(numpyro.sample(f"log_n_{i}", dist.Normal(typical, scatter)))
        law = cpg.BrokenPowerLaw.from_natural(n_sources, n_sources * MEAN_FLUX, SLOPES)
        with numpyro.plate(f"bins_{i}", image.size):
            counts = cpg.CPGCounts([law], [response], rate=norm * DIFFUSE.ravel())
            numpyro.sample(f"counts_{i}", counts, obs=image.ravel())


def run(draws: int = 500) -> MCMC:
    instrument, template = cpg.Instrument(cpg.GaussianPSF(0.1)), cpg.Template(1.0, BINS.padded(1))
    laws = [cpg.BrokenPowerLaw.from_natural(n, n * MEAN_FLUX, SLOPES) for n in TRUE_N]
    images = [
        cpg.simulate(instrument, BINS, [(law, template)], rate=TRUE_NORM * DIFFUSE, seed=i).counts
        for i, law in enumerate(laws)
    ]
    mcmc = MCMC(NUTS(model, init_strategy=init_to_median), num_warmup=draws, num_samples=draws)
    mcmc.run(jax.random.key(0), cpg.build_response(instrument, BINS, template), images)
    return mcmc


if __name__ == "__main__":
    run().print_summary()
    print(f"Truth: log_n = {np.log(TRUE_N).round(2)}, diffuse_norm = {TRUE_NORM}")
