"""The width of a PSF as a parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from ..instrument.banded import AnyInstrument
from ..likelihood.response import Response
from ..responses.build import build_response
from ..sky.bins import Bins
from ..sky.template import Template
from ..sky.windows import MIXED, Width, has_neighbours
from ..types import Numbers
from .components import Interpolated, Parameter
from .parameters import Parameters

NAME = "psf_scale"
_STEP = 0.14  # in ln(scale): midway, the mixture is like one PSF to 0.5% in its second moment
_TAIL = 5e-4  # of an unbounded prior, which the knots leave out at either end
_MOST_KNOTS = 12


def scale_knots(scale: Distribution | Parameter) -> tuple[Parameter, np.ndarray]:
    """The parameter, and the values at which responses are built to span its prior."""
    parameter, found = (
        scale if isinstance(scale, Parameter) else Parameter(NAME, scale),
        Parameters(),
    )
    if not isinstance(name := found.slot(NAME, parameter, (0, np.inf)), str):
        raise ValueError(f"{NAME} needs a prior of its own: for a fixed factor, use with_psf_scale")
    prior = found.coordinates[name]
    low, high = (prior.low, prior.high) if prior.kind else prior.values_at([_TAIL, 1 - _TAIL])
    if not low > 0 or (steps := int(np.ceil(np.log(high / low) / _STEP))) >= _MOST_KNOTS:
        raise ValueError(
            f"the prior of {name} spans {low:.2g} to {high:.2g}: keep it within a factor of 4"
        )
    return parameter, np.geomspace(low, high, steps + 1)


def window_for(bins: Bins, method: object) -> Width:
    """The windows that best measure a PSF's width, of those that can be built."""
    return MIXED if has_neighbours(bins) and method != "nptf" else 1


def over_scales(
    scale: Distribution | Parameter, build: Callable[[float], Response]
) -> Interpolated:
    """The responses that ``build`` gives for the factors on the PSF, interpolated in that."""
    parameter, knots = scale_knots(scale)
    return Interpolated([build(float(knot)) for knot in knots], {NAME: knots}, {NAME: parameter})


def uncertain_psf(
    instrument: AnyInstrument,
    bins: Bins,
    template: Template,
    scale: Distribution | Parameter,
    mask: Numbers | None = None,
    **options: Any,
) -> Interpolated:
    """A response whose PSF has a fitted factor on its width, for a component of a ``Model``.

    One is built for every 15% of the prior's range, and they are interpolated. They are for
    ``window="mixed"`` wherever the bins allow, as one width of bin leaves the factor to its prior.

    Args:
        instrument: with the nominal PSF.
        bins: the image's bins.
        template: where the sources lie.
        scale: the factor's prior. All the components with it share one parameter, ``psf_scale``,
            unless it is a ``Parameter`` with another name.
        mask: true for bins to skip.
        **options: those of ``build_response``.
    """
    options = {"window": window_for(bins, options.get("method"))} | options
    return over_scales(
        scale,
        lambda factor: build_response(
            instrument.with_psf_scale(factor), bins, template, mask, **options
        ),
    )
