"""The README's field, simulated with the seed that is given, and fitted by a calibrated MAP."""

import sys

import jax

import cpg_jax as cpg

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if hasattr(cpg, "cache_compiled_code"):  # an earlier commit has only JAX's own variable
        cpg.cache_compiled_code()
    instrument, bins = cpg.nustar(exposure=2e5), cpg.FlatBins(9, 0.2 / 9)
    template = cpg.Template(1.0, bins.padded(0.1))
    truth = cpg.BrokenPowerLaw.from_natural(n_sources=500, total_flux=6e-4, indices=[3.5, -2])
    counts = cpg.simulate(instrument, bins, [(truth, template)], seed=int(sys.argv[1])).counts
    sources = cpg.Population(
        "sources",
        cpg.build_response(instrument, bins, template),
        n_sources=cpg.log_uniform(1, 1e8),
        total_flux=cpg.log_uniform(1e-8, 1),
        indices=[cpg.uniform_angle(2, 5), cpg.uniform_angle(-3, 0)],
    )
    print(cpg.calibrate(cpg.fit(cpg.Model(counts, [sources]), "map")))
