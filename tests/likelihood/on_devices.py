"""Run by test_devices.py: on_devices.py DEVICES [PORT PROCESS | chains]"""

import json
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) == 4:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)

import cpg_jax as cpg  # noqa: E402

counts = np.random.default_rng(0).negative_binomial(3, 0.4, 41)
response = cpg.Response([0.4, 1.0], np.outer(np.linspace(1, 2, 41), [0.02, 0.01]))
devices = jax.devices() if jax.device_count() > 1 and "chains" not in sys.argv else None
priors = {"n_sources": cpg.log_uniform(1, 1e4), "flux": 3.0}
components = [
    cpg.Population("ps", response, "single_flux", **priors),
    cpg.Poisson("flat", 1.0, 0.5),
]
model = cpg.Model(counts, components, devices=devices)
like = cpg.Likelihood(counts, [response], devices=devices)
value, gradient = model.posterior.value_and_gradient(
    model.posterior.space.expansion(np.array([0.1]), 1.0)
)
found = {
    "rows held": sum(group.weights.addressable_shards[0].data.shape[1] for group in like._groups),
    "value and gradient": [float(value), float(np.asarray(gradient)[0])],
    "by bin": np.asarray(
        like.log_prob_bins([cpg.SingleFlux(50, 3)], np.linspace(1, 2, 41))
    ).tolist(),
    "draws": cpg.fit(model, chains=2, warmup=10, draws=10, starts=1, progress=False)[
        "ps.n_sources"
    ].tolist(),
}
cube = np.array([counts // 3, counts - counts // 3])
two_bands = cpg.BandedResponse([[0.3, 0.2], [0.1, 0.8]], response.mu)
banded = cpg.BandedLikelihood(cube, [two_bands], devices=devices)
in_bands = jax.jit(
    jax.value_and_grad(lambda x, like: like.log_prob([(cpg.SingleFlux(50, 3), x[:2])], x[2:]))
)(np.array([1.2, 0.7, 0.5, 1.0]), banded)
found["in bands"] = np.append(*in_bands).tolist()
if "chains" in sys.argv:
    import numpyro

    def own_model():
        law = cpg.SingleFlux(numpyro.sample("n", priors["n_sources"]), 3.0)
        numpyro.sample("counts", cpg.CPGCounts([law], [response], 0.5), obs=counts)

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(own_model),
        num_warmup=60,
        num_samples=60,
        num_chains=2,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    found["numpyro"] = float(mcmc.get_samples()["n"].mean())
print(json.dumps(found))
