"""A chart and its gauge together, for NumPy arrays."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..compiling import in_blocks
from ..density import Expansion
from ..model import Model
from .chart import Chart
from .gauge import gauge_at
from .roles import Roles
from .sight import Gauge


def chart_of(model: Model) -> Chart:
    density = model._density
    if "chart" not in density.compiled:
        density.compiled["chart"] = Chart(density, Roles(density, model._datasets))
    return density.compiled["chart"]


@dataclass(frozen=True)
class Frame:
    """The measured coordinates y for one image. Arrays have the parameters on their last axis."""

    chart: Chart
    gauge: Gauge

    @classmethod
    def about(cls, model: Model, z: np.ndarray, informative: bool = True) -> Self:
        """For a posterior that peaks near ``z``. See ``gauge_at``."""
        chart = chart_of(model)
        return cls(chart, gauge_at(chart, model._datasets, z, informative))

    def expansion(self, y: Any) -> Expansion:
        return self.chart.expansion(y, self.gauge)

    def y_of(self, z: np.ndarray) -> np.ndarray:
        return in_blocks(self.chart.compiled_coordinates, z, self.gauge)

    def z_of(self, y: np.ndarray) -> np.ndarray:
        x = in_blocks(self.chart.compiled_values, y, self.gauge)[0]
        z = self.chart.density.z_of(x)  # infinite where a value has rounded to its limit
        return np.where(self.chart.unchanged, y, np.where(np.isinf(z), 38 * np.sign(z), z))

    def log_prior(self, y: np.ndarray) -> np.ndarray:
        return in_blocks(self.chart.compiled_values, y, self.gauge)[1]

    def dz_dy(self, y: np.ndarray) -> np.ndarray:
        dx_dz = np.diag(self.chart.density.expansion(self.z_of(y), 1.0).jacobian)
        return np.asarray(self.expansion(y).jacobian) / dx_dz[:, None]
