"""The parts that a model is composed of. They only describe; ``Model`` checks and combines them."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpyro.distributions import Distribution

from .. import guards
from ..likelihood.colours import SpectralModel
from ..likelihood.response import Response
from ..sources.base import SourceCounts
from ..types import Numbers

# A fixed number, a NumPyro distribution or a ``Parameter``.
Prior: TypeAlias = "float | Distribution | Parameter"
# Where a component shines: a response, or a map or number in counts.
Pattern: TypeAlias = Response | Numbers


def _name(name: str) -> str:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise ValueError(f"a name must be printable text, not {name!r}")
    return name


def _spectrum(name: str, given: object) -> SpectralModel | None:
    if not isinstance(given, SpectralModel | None):
        raise TypeError(
            f"the spectrum of {name} must be a PowerLawSpectrum, FixedSpectrum or FreeSpectrum, "
            f"not {given!r}"
        )
    return given


class Parameter:
    """A prior with a name of its own. Everything that uses it shares the one value."""

    def __init__(self, name: str, prior: float | Distribution) -> None:
        self.name, self.prior = _name(name), prior


class Shape:
    """A template whose shape is fitted: a weighted sum of responses, or of Poisson maps."""

    def __init__(self, templates: Sequence[Pattern]) -> None:
        if not isinstance(templates, list | tuple) or len(templates) < 2:
            raise ValueError("templates must be a list of at least two responses or maps")
        self.templates = tuple(templates)


class Mixture(Shape):
    """Templates mixed with fitted weights that sum to one.

    Args:
        templates: responses, or maps for a Poisson component.
        weights: a prior or number for all but the last: its share of what those before it left.
            By default every mixture is equally likely.
    """

    def __init__(
        self, templates: Sequence[Pattern], weights: Sequence[Prior] | None = None
    ) -> None:
        super().__init__(templates)
        self.weights = weights


class Interpolated(Shape):
    """Templates interpolated linearly in a fitted parameter, such as a scale height.

    Args:
        templates: responses, or maps for a Poisson component.
        knots: the parameter's increasing value for each.
        shape: its prior or value, within the knots; uniform over them by default.
    """

    def __init__(
        self, templates: Sequence[Pattern], knots: Numbers, shape: "Prior | None" = None
    ) -> None:
        super().__init__(templates)
        self.knots, self.shape = guards.as_floats("knots", knots), shape
        if self.knots.shape != (len(templates),) or not np.all(np.diff(self.knots) > 0):
            raise ValueError("knots must increase, with one for each template")


class Component:
    """The base class of a model's named parts."""

    def __init__(self, name: str) -> None:
        self.name = _name(name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"


class Population(Component):
    """A population of point sources.

    Each parameter is a number, a NumPyro distribution or a ``Parameter``, or a list of them.
    Inside a ``SharedFlux``, leave ``total_flux`` out.

    Args:
        name: results name its parameters ``"<name>.<parameter>"``.
        response: its μ_B(ε), or a ``Mixture`` or ``Interpolated`` of several.
        form: the source-count function, with these parameters:

            - ``"broken_power_law"``: ``n_sources, total_flux, indices[, break_ratios]`` (natural
              coordinates), or ``amplitude, breaks, indices`` (standard)
            - ``"single_flux"``: ``n_sources``, and ``total_flux`` or ``flux``
            - ``"log_normal"``: ``n_sources, sigma``, and ``total_flux`` or ``median_flux``
            - a subclass of ``SmoothCounts``, or any function that takes the parameters by name and
              returns a source-count function. Its parameters may be vectors: give a prior with a
              shape, such as ``Normal(0, 1).expand([20])``.

        spectrum: in bands of energy, a ``PowerLawSpectrum``, ``FixedSpectrum`` or ``FreeSpectrum``;
            by default the bands' reference.
    """

    def __init__(
        self,
        name: str,
        response: Response | Shape,
        form: str | Callable[..., SourceCounts] = "broken_power_law",
        **parameters: "Prior | Sequence[Prior] | np.ndarray | SpectralModel",
    ) -> None:
        super().__init__(name)
        self.template: Pattern | Shape = response
        self.form, self.parameters = form, parameters
        # A form of the user's own may have a parameter of this name.
        is_ours = isinstance(parameters.get("spectrum"), SpectralModel | None) or not callable(form)
        self.spectrum = _spectrum(name, parameters.pop("spectrum", None) if is_ours else None)


class Poisson(Component):
    """Smooth emission or a background: ``norm`` times a map of mean counts.

    Args:
        name: results name its parameter ``"<name>.norm"``.
        template: counts per bin for a norm of one (a map or a number); or a response, for diffuse
            emission with that template, when ``norm`` is the total flux; or a ``Mixture`` or
            ``Interpolated`` of either.
        norm: a number, a NumPyro distribution or a ``Parameter``. Leave it out inside a
            ``SharedFlux``, where a map must be in counts per unit flux.
        exposure: counts per unit flux in each bin, so that a map's intensity can be reported. In
            bands of energy, one for each, in counts per photon / cm² / s in that band.
        spectrum: in bands of energy, as for a ``Population``. It shares a map's counts between the
            bands. A template with a map for each band needs none; with one, it keeps its total
            and the shape of each map.
    """

    def __init__(
        self,
        name: str,
        template: Pattern | Shape,
        norm: "Prior | None" = None,
        exposure: Numbers | None = None,
        *,
        spectrum: SpectralModel | None = None,
    ) -> None:
        super().__init__(name)
        self.template, self.norm, self.exposure = template, norm, exposure
        self.spectrum = _spectrum(name, spectrum)


class SharedFlux(Component):
    """Components that divide one total flux F_T, so that the prior favours none of them.

    Args:
        name: results name its parameters ``"<name>.total_flux"`` and ``"<name>.fraction_1"``.
        components: two or more populations, Poisson components or further ``SharedFlux``.
        total_flux: a number, a distribution or a ``Parameter``; left out when nested.
        fractions: ω for all but the last component: its share of what those before it left.
            By default every division is equally likely.
    """

    def __init__(
        self,
        name: str,
        components: Sequence[Component],
        total_flux: "Prior | None" = None,
        fractions: Sequence[Prior] | None = None,
    ) -> None:
        super().__init__(name)
        self.components = guards.list_of("components", components, Component)
        if len(self.components) < 2:
            raise ValueError(f"{name} needs at least two components to share its flux")
        self.total_flux, self.fractions = total_flux, fractions
