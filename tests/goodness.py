"""A goodness-of-fit test of simulated counts against the likelihood's P(k)."""

import numpy as np
from scipy import stats

import cpg_jax as cpg

LARGEST = 255


def p_value(samples, populations, responses, rate, which):
    """Pearson's test for bin ``which``, with counts pooled into cells of about 5% each."""
    k = np.arange(LARGEST + 1)
    rows = [cpg.Response(r.eps, np.tile(r.mu[which], (k.size, 1))) for r in responses]
    p = np.exp(cpg.Likelihood(k, rows, method="logsumexp").log_prob_bins(populations, rate))
    p = np.append(p, max(1 - p.sum(), 0.0))
    cell = np.unique(np.minimum((np.cumsum(p) - p) * 20, 19).astype(int), return_inverse=True)[1]
    expected = np.bincount(cell, p) * len(samples)
    observed = np.bincount(cell[np.minimum(samples, LARGEST + 1)], minlength=expected.size)
    chi2 = np.sum((observed - expected) ** 2 / np.maximum(expected, 1e-9))
    return stats.chi2.sf(chi2, expected.size - 1)
