"""The parts that a model is composed of. They only describe; ``Model`` checks and combines them."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpyro.distributions import Distribution

from .. import guards
from ..likelihood.colours import SpectralModel
from ..likelihood.response import Response
from ..responses.folded import FoldedCube
from ..sources.base import SourceCounts
from ..types import Numbers
from .detections import CatalogueTerm, Detections
from .fields import TemplateField

# A fixed number, a NumPyro distribution, a ``Parameter`` or a function of those.
Prior: TypeAlias = "float | Distribution | Parameter | Dependent"
# Where a component shines: a response, or a map or number in counts.
Pattern: TypeAlias = Response | Numbers

_UNLIKE_SHARES = 1.5  # at which a shape is biased by a tenth of the step between knots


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
    """A prior with a name of its own. Everything that uses it shares the one value.

    It can be an argument of another prior, as in ``Normal(Parameter(...), 1.0)``. For a
    distribution that calculates with its arguments at once, as ``LogUniform`` does, use
    ``Dependent``.

    Args:
        name: as results will show it.
        prior: a NumPyro distribution, or a ``Dependent``.
    """

    shape: tuple[int, ...] = ()  # with the comparisons, so that NumPyro's checks let it pass
    ndim = 0

    def __init__(self, name: str, prior: "float | Distribution | Dependent") -> None:
        self.name, self.prior = _name(name), prior

    def __gt__(self, limit: object) -> bool:
        return True

    __ge__ = __lt__ = __le__ = __gt__

    def __float__(self) -> float:
        raise TypeError(f"{self.name} has no value yet: calculate with it in a cpg_jax.Dependent")


class Dependent:
    """A value, a prior or a term of the log-likelihood that depends on other parameters.

    Args:
        function: of the inputs' values, in ``jax.numpy``. It returns a number or an array; or a
            NumPyro distribution, which is then the prior of a new parameter.
        *inputs: each a ``Parameter``, a number, or another ``Dependent``. In a model's
            ``extra_terms`` it may also be one of its ``Population``, which stands for its dN/dF.

    Example:
        >>> log_n = cpg.Parameter("log_n", cpg.uniform(0, 3))
        >>> response = cpg.Response(eps=[1.0], mu=np.full((4, 1), 0.25))
        >>> number = cpg.Dependent(lambda x: 10**x, log_n)
        >>> sources = cpg.Population("ps", response, "single_flux", n_sources=number, flux=4.0)
        >>> cpg.Model([0, 9, 3, 1], [sources]).parameters
        ('log_n',)
    """

    def __init__(self, function: Callable[..., object], *inputs: object) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {function!r}")
        self.function, self.inputs = function, inputs


class Shape:
    """A template whose shape is fitted: a weighted sum of responses, or of Poisson maps.

    Attributes:
        parts: as they were given, of which any may be a ``Shape`` itself.
        templates: all the responses or maps in those.
    """

    def __init__(self, templates: Sequence["Pattern | Shape"]) -> None:
        if not isinstance(templates, list | tuple) or len(templates) < 2:
            raise ValueError("templates must be a list of at least two responses or maps")
        self.parts = tuple(templates)
        self.templates: tuple[Pattern, ...] = tuple(
            one
            for part in templates
            for one in (part.templates if isinstance(part, Shape) else [part])
        )


class Mixture(Shape):
    """Templates mixed with fitted weights that sum to one.

    Args:
        templates: responses, or maps for a Poisson component. Any may be ``Interpolated``.
        weights: a prior or number for all but the last: its share of what those before it left.
            By default every mixture is equally likely.
    """

    def __init__(
        self, templates: Sequence[Pattern | Shape], weights: Sequence[Prior] | None = None
    ) -> None:
        super().__init__(templates)
        self.weights = weights


class Interpolated(Shape):
    """Templates interpolated linearly in fitted parameters, such as a disc's height and radius.

    Args:
        templates: responses, or maps for a Poisson component. For several parameters, lists within
            lists, with a level for each.
        knots: the parameter's increasing value for each. For several, a mapping from their names
            to those, with the outermost level first.
        shape: its prior or value, within the knots; uniform over them by default. For several, a
            mapping by name.

    Attributes:
        axes: each parameter's knots and its prior or value, by name.

    Example:
        >>> maps = [[np.array([h, r, 1.0]) for r in (3, 5, 7)] for h in (1, 2)]
        >>> disc = cpg.Interpolated(maps, {"height": [1, 2], "radius": [3, 5, 7]})
        >>> cpg.Model([1, 4, 2], [cpg.Poisson("disc", disc, norm=1.0)]).parameters
        ('disc.height', 'disc.radius')
    """

    def __init__(
        self,
        templates: Sequence["Pattern | Shape | Sequence[object]"],
        knots: Numbers | Mapping[str, Numbers],
        shape: "Prior | Mapping[str, Prior] | None" = None,
    ) -> None:
        if isinstance(knots, Mapping):
            if not knots or not isinstance(shape, Mapping | None):
                raise ValueError("knots by name need one name or more, and any shape by name too")
            named, priors = dict(knots), dict(shape or {})
        elif isinstance(shape, Mapping):
            raise ValueError("a shape by name needs its knots by name too")
        else:
            named, priors = {"shape": knots}, {} if shape is None else {"shape": shape}
        for key in priors:
            guards.known_name("a key of shape", key, named)
        self.axes = {
            _name(k): (guards.as_floats("knots", v), priors.get(k)) for k, v in named.items()
        }
        level: list = [templates]
        for key, (values, _) in self.axes.items():
            if not all(isinstance(row, list | tuple) and len(row) > 1 for row in level):
                raise ValueError(
                    "templates must be a list of at least two responses or maps"
                    + f", along {key}" * (len(named) > 1)
                )
            fits = all(values.shape == (len(row),) for row in level)
            if not fits or not np.all(np.diff(values) > 0):
                raise ValueError(
                    "knots must increase, with one for each template"
                    + f", along {key}" * (len(named) > 1)
                )
            level = [item for row in level for item in row]
        super().__init__(level)
        _require_like_shares(level, [values.size for values, _ in self.axes.values()])
        self.knots, self.shape = next(iter(self.axes.values()))


class Weighted(Shape):
    """Templates with a weight each, which a NumPyro model has worked out."""

    def __init__(
        self, templates: Sequence[Pattern], weights: Sequence[Numbers | Dependent]
    ) -> None:
        super().__init__(templates)
        self.weights = weights


def _require_like_shares(templates: Sequence[object], shape: Sequence[int]) -> None:
    """Between two knots, the one with more of its sources in view would outweigh the other."""
    origins = [getattr(template, "origin", None) for template in templates]
    shares = [o.template_share[~o.mask.ravel()].sum() if o else 0.0 for o in origins]
    if min(shares) > 0:
        logs = np.log(shares).reshape(shape)
        ratio = np.exp(max(abs(np.diff(logs, axis=axis)).max() for axis in range(logs.ndim)))
        if ratio > _UNLIKE_SHARES:
            raise ValueError(
                f"one knot's template has {ratio:.2g} times the share of the next in the unmasked "
                "bins, which would bias the shape: normalise each to those bins, with normalize = "
                "false, or add knots"
            )


class Component:
    """The base class of a model's named parts."""

    area_scale: "Prior | None" = None  # which a ``Model`` sets on its own copy
    is_cut_down = False  # true if its templates are another model's, without their geometry
    exposure_factor = 1.0  # which a forecast sets likewise
    per_deg2: np.ndarray | None = None  # as in a term, once a ``Model`` has worked it out

    def __init__(self, name: str) -> None:
        self.name = _name(name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"


class Population(Component):
    """A population of point sources.

    Each parameter is a number, a NumPyro distribution or a ``Parameter``, or a list of them.
    Inside a ``SharedFlux``, leave ``total_flux`` out. With no parameters, it is a power law with
    one break and wide priors, which shares its flux with diffuse light on the same template.

    Args:
        name: results name its parameters ``"<name>.<parameter>"``.
        response: its μ_B(ε), or a ``Mixture`` or ``Interpolated`` of several.
        form: the source-count function, with these parameters. On a ``Volume`` it is dN/dL, and
            each ``flux`` in their names is ``luminosity``.

            - ``"broken_power_law"``: ``n_sources, total_flux, indices[, break_ratios]`` (natural
              coordinates), ``amplitude, breaks, indices`` (standard), or
              ``n_sources, breaks, indices``. Or as in ``NumberCounts``: ``n_above, pivot,
              indices[, breaks, min_flux, max_flux]``, where ``n_above`` is per square degree and
              ``total_flux`` may take its place
            - ``"single_flux"``: ``n_sources``, and ``total_flux`` or ``flux``
            - ``"log_normal"``: ``n_sources, sigma``, and ``total_flux`` or ``median_flux``
            - ``"free_form"``: ``flux_knots``, which are fixed, and ``total_flux``. The slope makes
              a random walk between them, with a mean of ``index`` (by default ``Normal(2, 1)``)
              and a step of ``roughness`` (1) in each e-fold of flux.
            - a subclass of ``SmoothCounts``, or any function that takes the parameters by name and
              returns a source-count function. Its parameters may be vectors: give a prior with a
              shape, such as ``Normal(0, 1).expand([20])``.

        spectrum: in bands of energy, a ``PowerLawSpectrum``, ``FixedSpectrum`` or ``FreeSpectrum``;
            by default the bands' reference.
        detections: the catalogue of its own detected sources, which are then masked and fitted
            through their fluxes. Every other population then needs one, which may be the same.
        **parameters: those of its form, as listed above.
    """

    def __init__(
        self,
        name: str,
        response: Response | Shape,
        form: str | Callable[..., SourceCounts] = "broken_power_law",
        *,
        detections: Detections | None = None,
        **parameters: "Prior | Sequence[Prior] | np.ndarray | SpectralModel",
    ) -> None:
        super().__init__(name)
        self.template: Pattern | Shape = response
        self.form, self.parameters = form, parameters
        if not isinstance(detections, Detections | None):
            raise TypeError(f"the detections of {name} must be Detections, not {detections!r}")
        self.detections: Detections | CatalogueTerm | None = detections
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
            ``SharedFlux``, where a map must be in counts per unit flux. Elsewhere, the default
            is uniform from zero to over twice what would give all the counts.
        exposure: counts per unit flux in each bin, so that a map's intensity can be reported. In
            bands of energy, one for each, in counts per photon / cm² / s in that band.
        spectrum: in bands of energy, as for a ``Population``. It shares a map's counts between the
            bands. A template with a map for each band needs none; with one, it keeps its total
            and the shape of each map.
        field: a fitted factor on the template: a ``GaussianField``, ``HarmonicField`` or
            ``FunctionField``.
        from_sky: false for a map that may be of particles. Its intensity is then no part of the
            whole that each ``flux_fraction`` is a share of.
        exact: true if the template has no errors, as in a simulation. Otherwise ``significance``
            allows for errors in its single bins.
    """

    def __init__(
        self,
        name: str,
        template: Pattern | Shape,
        norm: "Prior | None" = None,
        exposure: Numbers | None = None,
        *,
        spectrum: SpectralModel | None = None,
        field: TemplateField | None = None,
        from_sky: bool = True,
        exact: bool = False,
    ) -> None:
        super().__init__(name)
        if not isinstance(field, TemplateField | None):
            raise TypeError(
                f"the field of {name} must be a GaussianField, HarmonicField or FunctionField, not "
                f"{field!r}"
            )
        self.field, self.from_sky, self.exact = field, from_sky, exact
        self.template, self.norm, self.exposure = template, norm, exposure
        self.spectrum = _spectrum(name, spectrum)

    @property
    def is_in_flux(self) -> bool:
        """Whether its counts follow from a flux on the sky, and so from the effective area.

        :meta private:
        """
        first = self.template.templates[0] if isinstance(self.template, Shape) else self.template
        has_exposure = self.exposure is not None and self.from_sky
        return has_exposure or self.norm is None or isinstance(first, Response | FoldedCube)


class SharedFlux(Component):
    """Components that divide one total flux F_T, so that the prior favours none of them.

    Args:
        name: results name its parameters ``"<name>.total_flux"`` and ``"<name>.fraction_1"``.
        components: two or more populations, Poisson components or further ``SharedFlux``.
        total_flux: a number, a distribution or a ``Parameter``; left out when nested.
        fractions: ω for all but the last component: its share of what those before it left.
            By default every division is equally likely.
        total_luminosity: in place of ``total_flux``, for components on a ``Volume``.
    """

    def __init__(
        self,
        name: str,
        components: Sequence[Component],
        total_flux: "Prior | None" = None,
        fractions: Sequence[Prior] | None = None,
        *,
        total_luminosity: "Prior | None" = None,
    ) -> None:
        super().__init__(name)
        self.components = guards.list_of("components", components, Component)
        if len(self.components) < 2:
            raise ValueError(f"{name} needs at least two components to share its flux")
        if total_flux is not None and total_luminosity is not None:
            raise ValueError(f"{name} takes total_flux or total_luminosity, and not both")
        self.quantity = "flux" if total_luminosity is None else "luminosity"
        self.total_flux = total_flux if total_luminosity is None else total_luminosity
        self.fractions = fractions


def with_area_scale(parts: Sequence[Component], scale: Prior) -> list[Component]:
    """Copies, in which all the light that is known to come through the optics has this factor."""
    changed = [copy.copy(part) for part in parts]
    for part in changed:
        if isinstance(part, SharedFlux):
            part.components = with_area_scale(part.components, scale)
        elif not isinstance(part, Poisson) or part.is_in_flux:
            part.area_scale = scale
    return changed


def leaves_of(parts: Sequence[Component]) -> list[Component]:
    """The populations and Poisson components, within any shared fluxes."""
    return [
        one
        for p in parts
        for one in (leaves_of(p.components) if isinstance(p, SharedFlux) else [p])
    ]
