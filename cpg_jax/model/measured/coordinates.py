"""A reparameterization and its scales together, for NumPy arrays."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...kernels.compiling import in_blocks
from ...types import Floats
from ..coordinate import FARTHEST_Z
from ..posterior import Posterior, once_per_model
from ..space import Expansion
from .detectability import ReparamScales
from .reparameterization import Reparameterization
from .roles import Roles
from .scales import scales_at


@once_per_model
def reparam_of(posterior: Posterior) -> Reparameterization:
    return Reparameterization(posterior.density, Roles(posterior.density, posterior.datasets))


@dataclass(frozen=True)
class MeasuredCoordinates:
    """The measured coordinates y for one image. Arrays have the parameters on their last axis."""

    reparam: Reparameterization
    scales: ReparamScales

    @classmethod
    def about(cls, posterior: Posterior, z: np.ndarray, informative: bool = True) -> Self:
        """The coordinates for a posterior that peaks near ``z``. See ``scales_at``."""
        reparam = reparam_of(posterior)
        return cls(reparam, scales_at(reparam, posterior.datasets, z, informative))

    def expansion(self, y: Floats) -> Expansion:
        return self.reparam.expansion(y, self.scales)

    def y_of(self, z: np.ndarray) -> np.ndarray:
        return in_blocks(self.reparam.compiled_coordinates, z, self.scales)

    def z_of(self, y: np.ndarray) -> np.ndarray:
        x = in_blocks(self.reparam.compiled_values, y, self.scales)[0]
        z = self.reparam.space.z_of(x)  # infinite where a value has rounded to its limit
        return np.where(
            self.reparam.unchanged, y, np.where(np.isinf(z), FARTHEST_Z * np.sign(z), z)
        )

    def log_prior(self, y: np.ndarray) -> np.ndarray:
        return in_blocks(self.reparam.compiled_values, y, self.scales)[1]

    def dz_dy(self, y: np.ndarray) -> np.ndarray:
        dx_dz = np.diag(self.reparam.space.expansion(self.z_of(y), 1.0).jacobian)
        return np.asarray(self.expansion(y).jacobian) / dx_dz[:, None]
