"""A PSF and a source-count function of your own: simulate with them, fit, and calibrate.

python examples/extending.py
"""

import jax
import jax.numpy as jnp
import numpy as np

import cpg_jax as cpg

jax.config.update("jax_enable_x64", True)


class CoreAndRing(cpg.CircularPSF):
    """A Gaussian core with a faint ring about it, as a misaligned mirror shell gives."""

    def __init__(self, core: float, ring: float) -> None:
        self.core, self.ring = core, ring  # degrees

    def profile(self, radius: np.ndarray) -> np.ndarray:
        in_core = np.exp(-((radius / self.core) ** 2) / 2)
        return in_core + 0.05 * np.exp(-(((radius - self.ring) / self.core) ** 2) / 2)


class Schechter(cpg.SmoothCounts):
    """A power law that is cut off above the flux ``knee``."""

    norm: float
    knee: float
    slope: float

    flux_range = (0.1, 2000.0)

    def formula(self, flux: jax.Array) -> jax.Array:
        scaled = flux / self.knee
        return self.norm / self.knee * scaled**-self.slope * jnp.exp(-scaled)


TRUTH = {"norm": 300.0, "knee": 12.0, "slope": 0.5}


def run(seed: int = 0, method: str = "map", progress: bool = False, **settings: int) -> cpg.Result:
    bins = cpg.FlatBins(16, 1.0)
    instrument, template = cpg.Instrument(CoreAndRing(0.25, 0.8)), cpg.Template(1.0, bins, margin=2)
    image = cpg.simulate(instrument, bins, [(Schechter(**TRUTH), template)], seed=seed)
    response = cpg.build_response(instrument, bins, template, accuracy=0.5, progress=progress)
    sources = cpg.Population(
        "sources",
        response.coarsened(0.01),
        Schechter,
        norm=cpg.log_uniform(1, 1e5),
        knee=cpg.log_uniform(1, 100),
        slope=TRUTH["slope"],
    )
    model = cpg.Model(image.counts, [sources])
    return cpg.fit(model, method, seed=seed, calibrate=100, progress=progress, **settings)


if __name__ == "__main__":
    print(run(progress=True).table({f"sources.{name}": value for name, value in TRUTH.items()}))
