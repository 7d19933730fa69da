"""A chart and its gauge together, for NumPy arrays."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...kernels.compiling import in_blocks
from ...types import Floats
from ..coordinate import FARTHEST_Z
from ..posterior import Posterior, once_per_model
from ..space import Expansion
from .chart import Chart
from .gauge import gauge_at
from .roles import Roles
from .sight import Gauge


@once_per_model
def chart_of(posterior: Posterior) -> Chart:
    return Chart(posterior.density, Roles(posterior.density, posterior.datasets))


@dataclass(frozen=True)
class Frame:
    """The measured coordinates y for one image. Arrays have the parameters on their last axis."""

    chart: Chart
    gauge: Gauge

    @classmethod
    def about(cls, posterior: Posterior, z: np.ndarray, informative: bool = True) -> Self:
        """For a posterior that peaks near ``z``. See ``gauge_at``."""
        chart = chart_of(posterior)
        return cls(chart, gauge_at(chart, posterior.datasets, z, informative))

    def expansion(self, y: Floats) -> Expansion:
        return self.chart.expansion(y, self.gauge)

    def y_of(self, z: np.ndarray) -> np.ndarray:
        return in_blocks(self.chart.compiled_coordinates, z, self.gauge)

    def z_of(self, y: np.ndarray) -> np.ndarray:
        x = in_blocks(self.chart.compiled_values, y, self.gauge)[0]
        z = self.chart.space.z_of(x)  # infinite where a value has rounded to its limit
        return np.where(self.chart.unchanged, y, np.where(np.isinf(z), FARTHEST_Z * np.sign(z), z))

    def log_prior(self, y: np.ndarray) -> np.ndarray:
        return in_blocks(self.chart.compiled_values, y, self.gauge)[1]

    def dz_dy(self, y: np.ndarray) -> np.ndarray:
        dx_dz = np.diag(self.chart.space.expansion(self.z_of(y), 1.0).jacobian)
        return np.asarray(self.expansion(y).jacobian) / dx_dz[:, None]
