"""A NumPyro model function as a pure function of its latent sites' values."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger

from ... import guards
from ...sources.scaled import ScaledCounts
from ...types import Floats, Record
from .distribution import CPGCounts

Key = tuple[str, ...]  # of a piece: its kind, its site, and for a population its name


class Sites(NamedTuple):
    """One run of a model, by the sites' names."""

    priors: dict[str, dist.Distribution]
    images: dict[str, tuple[CPGCounts, Any]]  # with their counts
    others: dict[str, Array]  # the log-likelihood of any other observation or factor
    deterministic: dict[str, Array]


class _Recorder(Messenger):
    """Gives each latent site a value, and sorts all the sites into their kinds."""

    def __init__(self, value_of: Callable[[str, dist.Distribution], Array]) -> None:
        super().__init__()
        self._value_of, self.sites = value_of, Sites({}, {}, {}, {})

    def process_message(self, msg: Record) -> None:
        name, kind = msg.get("name", ""), msg["type"]
        if kind == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise ValueError(f"the plate {name} is subsampled, and fit uses all of the data")
        if kind == "control_flow":
            raise ValueError("fit cannot follow sites within NumPyro's scan or cond: use a loop")
        if kind in ("sample", "deterministic") and any(name in own for own in self.sites):
            raise ValueError(f"two sites are named {name}")
        if kind == "deterministic":
            self.sites.deterministic[name] = msg["value"]
        if kind != "sample":
            return
        fn, scale = msg["fn"], 1.0 if msg["scale"] is None else msg["scale"]
        image = _counts_in(name, fn)
        if msg["value"] is not None and image is None:
            self.sites.others[name] = jnp.sum(scale * fn.log_prob(msg["value"]))
        elif guards.is_traced(scale) or np.any(np.asarray(scale) != 1):
            raise ValueError(f"{name} is scaled, and fit weights the images itself: remove that")
        elif image is not None:
            self.sites.images[name] = image, msg["value"]
            if msg["value"] is None:
                raise ValueError(f"{name} has no observed counts: give the model's arguments")
        elif fn.support.is_discrete:
            raise ValueError(f"{name} is a discrete latent site: sum over its values")
        else:
            shape = msg["kwargs"].get("sample_shape")
            prior = self.sites.priors[name] = fn.expand_by(shape) if shape else fn
            msg["value"] = self._value_of(name, prior)


def _counts_in(name: str, fn: dist.Distribution) -> CPGCounts | None:
    """The distribution of an image, without any wrappers that only group its bins."""
    inner, is_plain = fn, True
    while hasattr(inner, "base_dist"):
        is_plain &= not isinstance(inner, dist.MaskedDistribution)
        inner = inner.base_dist
    if not isinstance(inner, CPGCounts):
        return None
    if not is_plain:
        raise ValueError(f"the mask of {name} must be a fixed array, with one entry for each bin")
    if np.prod(fn.shape()) != np.prod(inner.shape()):
        raise ValueError(f"{name} is repeated by a plate: give each image a site of its own")
    return inner


def _pieces(sites: Sites) -> dict[Key, object]:
    """All that may depend on the latent sites."""
    found: dict[Key, object] = {("prior", name): prior for name, prior in sites.priors.items()}
    found |= {("other", name): value for name, value in sites.others.items()}
    for name, value in sites.deterministic.items():
        found["value", name] = jnp.asarray(value, float)
    for site, (image, _) in sites.images.items():
        found["rate", site] = jnp.asarray(image.rate + np.zeros(image.shape())).T
        for name, own in zip(image.names, image.sources, strict=True):
            found["law", site, name], found["weights", site, name] = own.law, own.weights
            found["spectrum", site, name] = own.spectrum
            if isinstance(law := own.law, ScaledCounts):
                found["law", site, name], found["gain", site, name] = law.whole, law.factor
    return found


def inputs_of(function: Callable[..., object], values: Mapping[str, np.ndarray]) -> Any:
    """For each leaf of ``function(values)``, the names whose values reach it; and their shapes."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(dict(values))
    program = traced.jaxpr
    reach = {id(var): {name} for var, name in zip(program.invars, sorted(values), strict=True)}
    for step in program.eqns:
        names = set().union(*(reach.get(id(var), ()) for var in step.invars))
        reach |= {id(var): names for var in step.outvars}
    return [reach.get(id(var), set()) for var in program.outvars], shapes


class Program:
    """A model function with its arguments.

    Attributes:
        sites: from a run in which whatever depends on a latent site is traced, and the rest is not.
            Only their structure and their constants can be used.
        blank: a value of the right shape for each latent site.
        inputs: for each piece, the latent sites on which it depends, in their order.
    """

    def __init__(self, function: Callable[[], object]) -> None:
        self._function = function

        def first_run(one: Array) -> None:
            with jax.ensure_compile_time_eval():
                self.sites = self._run(lambda _, prior: one * jnp.ones(prior.shape()))

        jax.eval_shape(first_run, np.ones(()))
        self.blank = {name: np.ones(prior.shape()) for name, prior in self.sites.priors.items()}
        self._compiled = jax.jit(self.pieces)
        reach, shapes = inputs_of(self.pieces, self.blank)
        self.inputs: dict[Key, list[str]] = {}
        for key in sorted(shapes):
            own = [reach.pop(0) for _ in jax.tree.leaves(shapes[key])]
            self.inputs[key] = [name for name in self.blank if any(name in one for one in own)]

    def _run(self, value_of: Callable[[str, dist.Distribution], Array]) -> Sites:
        with (recorder := _Recorder(value_of)):
            self._function()
        return recorder.sites

    def pieces(self, values: Mapping[str, Array]) -> dict[Key, Any]:
        return _pieces(self._run(lambda name, _: values[name]))

    def piece(self, key: Key, names: Sequence[str], *values: Floats) -> Any:
        """One piece, from the values of the sites that it depends on."""
        given = {name: jnp.asarray(value, float) for name, value in zip(names, values, strict=True)}
        return self._compiled(self.blank | given)[key]
