"""Fitted factors on a Poisson template. They only describe; ``modulation`` evaluates them."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jax import Array
from scipy import sparse

from .. import guards
from ..sky import bases
from ..sky.bins import Bins
from ..sky.units import angle
from ..types import Floats, Numbers

if TYPE_CHECKING:
    from .components import Prior


class TemplateField:
    """The base class of the factors that a ``Poisson`` component takes as its ``field``."""

    laid_out: tuple[Floats, ...] | None = None
    """Its arrays, if the model is one on another's unmasked bins, which has no geometry.

    :meta private:
    """


class SmoothField(TemplateField):
    """exp(amplitude × a sum of smooth functions with standard normal weights).

    Attributes:
        scale: the degrees at which its correlation has fallen to about 0.6.
    """

    scale: float
    amplitude: "Prior"

    @abstractmethod
    def basis(self, bins: Bins, used: np.ndarray) -> np.ndarray:
        """The functions in the ``used`` bins, shape (functions, bins)."""


class GaussianField(SmoothField):
    """A smooth positive factor on a Poisson template, whose logarithm is a Gaussian process.

    It keeps the template's counts in the unmasked bins, so ``norm`` still sets those. It has about
    one coefficient for each square of side ``scale`` in their area.

    Args:
        scale: the angle d at which the correlation, exp(-d² / 2 scale²), is 0.6. It must be well
            above the PSF's width, or it would absorb real sources.
        amplitude: the standard deviation of the logarithm: a number, a prior or a ``Parameter``.

    Example:
        >>> field = cpg.GaussianField(scale=4.0, amplitude=cpg.log_uniform(0.01, 1))
        >>> sky = cpg.Poisson("sky", 1.0, cpg.uniform(0, 10), field=field)
        >>> model = cpg.Model(np.ones((8, 8)), [sky], bins=cpg.FlatBins(8, 1.0))
        >>> model.posterior.shapes
        {'sky.norm': (), 'sky.field_amplitude': (), 'sky.field': (9,)}
    """

    def __init__(self, scale: Numbers, amplitude: "Prior") -> None:
        self.scale, self.amplitude = angle("scale", scale, positive=True), amplitude

    def basis(self, bins: Bins, used: np.ndarray) -> np.ndarray:
        """Functions whose sum, with standard normal weights, is the logarithm at amplitude one.

        Args:
            bins: the image's.
            used: the flat numbers of its unmasked bins.

        Returns:
            An array of shape (functions, unmasked bins).
        """
        return bases.bumps(bins, used, self.scale)

    def __repr__(self) -> str:
        return f"GaussianField(scale={self.scale:.12g})"


class HarmonicField(SmoothField):
    """As a ``GaussianField``, with a logarithm that is a sum of spherical harmonics.

    Args:
        l_max: the highest ℓ, at most 44. There are (ℓ + 1)² - 1 coefficients, all with one prior.
        amplitude: the standard deviation of the logarithm: a number, a prior or a ``Parameter``.
    """

    def __init__(self, l_max: int, amplitude: "Prior") -> None:
        self.l_max, self.amplitude = guards.whole_number("l_max", l_max), amplitude
        self.scale = float(np.degrees(2 / (self.l_max + 1)))

    def basis(self, bins: Bins, used: np.ndarray) -> np.ndarray:
        return bases.harmonics(bins, used, self.l_max)

    def __repr__(self) -> str:
        return f"HarmonicField(l_max={self.l_max})"


class FunctionField(TemplateField):
    """Any differentiable factor on a Poisson template. On a template of 1 it is the rate itself.

    Args:
        function: takes the parameters by name, and returns an array shaped like the image, or like
            the cube of counts, in ``jax.numpy``. A negative value has no likelihood.
        parameters: each a number, a prior, which may have a shape, or a ``Parameter``.

    Example:
        >>> x = np.linspace(-1, 1, 5)
        >>> tilt = cpg.FunctionField(lambda slope: 1 + slope * x, slope=cpg.uniform(-1, 1))
        >>> cpg.Model([1, 2, 2, 4, 5], [cpg.Poisson("sky", 1.0, 3.0, field=tilt)]).parameters
        ('sky.slope',)
    """

    # The keys of a number and of a normal vector that it only multiplies, if they are known. They
    # are then sampled as a smooth field's amplitude and coefficients are.
    scaled_vector: tuple[str, str] | None = None

    def __init__(self, function: Callable[..., Array], **parameters: "Prior | Numbers") -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {function!r}")
        self.function, self.parameters = function, parameters

    def __repr__(self) -> str:
        return f"FunctionField({', '.join(self.parameters)})"


class SourceFactors(TemplateField):
    """A fitted factor on the flux of each of the known sources that make up a template.

    Attributes:
        size: of the template.
        sources, places, shares: for each entry: a source, a flat place in the template, and that
            source's share of the counts there.
    """

    def __init__(self, prior: "Prior", counts: sparse.coo_array, total: np.ndarray) -> None:
        """From each source's ``counts`` in each place, and their ``total`` over the sources."""
        self.prior, self.size = prior, total.size
        self.sources, self.places = counts.row, counts.col
        self.shares = counts.data / total[counts.col]

    def __repr__(self) -> str:
        return f"SourceFactors({self.sources.max() + 1})"
