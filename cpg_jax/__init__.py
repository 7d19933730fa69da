"""Point-source population inference from photon counts, with the CPG likelihood in JAX."""

from . import special
from ._version import __version__
from .likelihood.likelihood import Likelihood
from .likelihood.response import Response
from .model.distribution import CPGCounts
from .sources.base import SourceCounts
from .sources.custom import CustomCounts
from .sources.peaked import LogNormal, SingleFlux
from .sources.power_law import BrokenPowerLaw
