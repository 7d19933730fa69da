"""Untrusted bins are redone in few passes, and no others are touched."""

import jax
import numpy as np
import pytest
from scipy import stats

from cpg_jax.kernels import redo


@pytest.mark.parametrize(("in_bulk", "terms"), [(False, 2**18), (True, 2**18), (True, 8 * 7)])
def test_the_untrusted_bins_of_a_batch_share_the_passes(monkeypatch, in_bulk, terms):
    rng, passes, solve = np.random.default_rng(0), [], redo._by_logs
    rates, counts = rng.uniform(1, 5, (4, 30)), rng.integers(0, 8, 30)
    untrusted = rng.random((4, 30)) < np.array([[0.0], [0.5], [0.0], [0.1]])

    def counted(*arrays):
        jax.debug.callback(lambda: passes.append(1))
        return solve(*arrays)

    def redone(rate, untrusted):
        nu = np.pad([-1.0, 1.0], (0, 6))[:, None] * rate
        found = redo.Solution(99 + 0 * rate, 99 + 0 * nu, untrusted)
        return redo.redone(found, nu, np.zeros(8), counts, in_bulk)

    monkeypatch.setattr(redo, "_by_logs", counted)
    monkeypatch.setattr(redo, "_TERMS_PER_PASS", terms)
    found = jax.jit(jax.vmap(redone))(rates, untrusted)
    expected = stats.poisson.logpmf(counts, rates) + rates
    np.testing.assert_allclose(found.log_ratio, np.where(untrusted, expected, 99), atol=1e-12)
    np.testing.assert_allclose(found.ratios[:, 1], np.where(untrusted, counts / rates, 99))
    jax.effects_barrier()
    assert len(passes) == np.ceil(untrusted.sum() / (terms // 8 if in_bulk else 1))
