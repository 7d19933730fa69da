"""The model without a population: its fit, and skies that are simulated from that."""

import numpy as np

from ...model.model import Model
from ...model.variants import carried_over, without
from ...types import Values
from ..calibration.images import simulate_images
from ..calibration.scores import Images
from ..samplers.peak import find_peak
from ..settings import DEFAULTS
from ..streams import Stream


class Null:
    """The hypothesis that the population ``name`` is absent.

    Attributes:
        model: without it.
        peak: z at that model's peak.
    """

    def __init__(self, model: Model, name: str, seed: int) -> None:
        self.model, self.name, self.seed = without(model, name), name, seed
        self.peak = find_peak(self.model.posterior, seed, DEFAULTS["map"]["starts"]).z

    def values_in(self, other: Model) -> Values:
        """The values at the peak, of the parameters that another model has too."""
        return carried_over(self.model.posterior.space.at(self.peak), self.model, other)

    def skies(self, n: int, stream: Stream = Stream.NULL_SKIES) -> Images:
        """``n`` images, simulated at the peak of the null model."""
        at_peak = np.tile(self.peak, (n, 1))
        return simulate_images(self.model.posterior, at_peak, self.seed, False, stream)
