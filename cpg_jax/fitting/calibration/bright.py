"""Calibration in bands, given how bright the image's own brightest bins are.

One source's photons share its spectrum, so the colour score of a bin with k counts has a variance
that grows as k (1 + ρ (k - 1)). A few bright sources then set an image's error on a spectrum, and
the mean over all possible images suits hardly any of them. So each simulated image's brightest bins
are reweighted to stand for the observed ones of the same rank.
"""

from typing import NamedTuple

import numpy as np

_SHARE, _MOST = 0.1, 100  # of the bins: past those, images differ little at one rank


def brightest(totals: np.ndarray) -> np.ndarray:
    """The places of those bins, from the brightest down, for counts on the last axis."""
    number = min(int(np.ceil(_SHARE * totals.shape[-1])), _MOST)
    return np.argsort(-totals, axis=-1, kind="stable")[..., :number]


class BrightBins(NamedTuple):
    """The simulated images' brightest bins. The first three axes are image, rank and band."""

    counts: np.ndarray
    log_shares: np.ndarray  # ln π
    scores: np.ndarray  # of one photon, by each parameter

    @property
    def correlation(self) -> float:
        """ρ, from how far the colours' χ² exceeds a multinomial's."""
        totals = self.counts.sum(axis=2, keepdims=True)
        pairs = self.counts * (self.counts - 1)
        log_shares = np.where(pairs > 0, self.log_shares, 0.0)
        alike = (pairs * np.exp(-log_shares) / np.maximum(totals, 1)).sum()
        others = np.maximum(totals - 1, 0).sum()
        return float(np.clip(alike / others - 1, 0, 1)) if others else 0.0

    def changes(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """To each image's score and to the sum of squares, for the totals observed at each rank."""
        totals, rho = np.maximum(self.counts.sum(axis=2), 1), self.correlation
        ratios = observed / totals
        weights = np.sqrt(ratios * (1 + rho * (observed - 1)) / (1 + rho * (totals - 1)))
        scores = np.where(self.counts[..., None] > 0, self.scores, 0.0)
        photons = scores.reshape(-1, scores.shape[-1])
        added = ((ratios - 1)[..., None] * self.counts).ravel()
        return (
            np.einsum("ir,ire,irep->ip", weights - 1, self.counts, scores),
            (added * photons.T) @ photons,
        )
