"""The independent streams of random numbers that one seed gives."""

from enum import IntEnum, unique

import numpy as np


@unique
class Stream(IntEnum):
    """Each use has its own, so that a change in one moves no other.

    The numbers fix what a seed gives: add to them, and never change them.
    """

    STARTS = 0  # from which the peak is sought
    FIRST_STATES = 1  # of the NUTS chains, whose iterations then draw from JAX keys
    SVI = 2
    WALKERS = 3  # emcee's first places
    DYNESTY = 4
    GAUSSIAN = 5  # the draws that stand for a MAP or SVI fit
    IMAGES = 6  # simulated from a fit: one stream each, so that threads may take any order
    PREDICTIVE = 7  # the draws at which a predictive check simulates
    RESIDUALS = 8  # where in a count's step of the cumulative its residual falls
    RESHAPING = 9  # importance sampling in calibration
    NULL_SKIES = 10  # simulated without a population
    PILOT_SKY = 11  # one more of those, on which the climbs' anchors are fitted
    TIES = 12  # the image's rank among the skies with the same statistic
    LIMIT_SKIES = 13  # with a trial number of sources
    INJECTION = 14
    TRUE_VECTORS = 15  # the vectors that a config's truth leaves out
    COMPRESSION = 16  # the draws at which a likelihood is compressed
    POWER_SKIES = 17  # simulated at the peak, to temper a hierarchical model's images
    MORE_SKIES = 18  # for the test of the background, if calibration has made too few

    def generator(self, seed: int, *item: int) -> np.random.Generator:
        return np.random.default_rng([seed, self.value, *item])
