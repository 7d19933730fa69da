"""A branch that costs nothing where it is not needed, in a batch too.

``vmap`` turns a ``lax.cond`` into a ``where``, so every point of a batch pays for the slow branch.
Here a batch runs it for just the points that need it. No function of JAX does that and can also be
differentiated in reverse, so this is a primitive, whose derivatives are the same primitive.

Its operands are ``needed``, of shape (points,), and the branch's arrays. Those that are ``mapped``
have a first axis of points, as every result has. The ``branch`` is traced for one point.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

Mapped = tuple[bool, ...]

_PASSES = 4  # at most, on an accelerator, which waits for the host at each

_run_if = Primitive("run_if")
_run_if.multiple_results = True


@dataclass(frozen=True, eq=False)
class _Branch:
    """A function that has been traced, with the shapes of its arguments and of its results."""

    function: Callable[..., list[Array]]
    inputs: list[jax.ShapeDtypeStruct]
    outputs: list[jax.ShapeDtypeStruct]


def run_if(needed: Array, function: Callable[..., Sequence[Array]], *arrays: Array) -> list[Array]:
    """``function(*arrays)`` if the one boolean ``needed`` is true, and else zeros in its shapes.

    The function must close over no traced array, and return floats. Its derivative runs it again,
    so that an idle branch stores nothing.
    """
    results = _bind(jnp.reshape(needed, 1), function, arrays, (False,) * len(arrays))
    return [result[0] for result in results]


def _bind(
    needed: Array, function: Callable[..., Sequence[Array]], arrays: Sequence[Array], mapped: Mapped
) -> list[Array]:
    of_one_point = [
        jax.ShapeDtypeStruct(jnp.shape(array)[is_mapped:], jnp.result_type(array))
        for array, is_mapped in zip(arrays, mapped, strict=True)
    ]
    traced, outputs = jax.make_jaxpr(function, return_shape=True)(*of_one_point)
    branch = _Branch(jaxpr_as_fun(traced), of_one_point, list(outputs))
    return _run_if.bind(needed, *arrays, branch=branch, mapped=mapped)


@_run_if.def_abstract_eval
def _shapes(
    needed: ShapedArray, *_: ShapedArray, branch: _Branch, mapped: Mapped
) -> list[ShapedArray]:
    return [ShapedArray(needed.shape + result.shape, result.dtype) for result in branch.outputs]


def _evaluate(needed: Array, *arrays: Array, branch: _Branch, mapped: Mapped) -> list[Array]:
    function, n_points = branch.function, len(needed)

    def zeros() -> list[Array]:
        return [jnp.zeros((n_points, *result.shape), result.dtype) for result in branch.outputs]

    def at(points: Array) -> list[Array]:
        own = [jnp.asarray(a)[points] if m else a for a, m in zip(arrays, mapped, strict=True)]
        if not points.ndim:
            return function(*own)
        axes = [0 if is_mapped else None for is_mapped in mapped]
        return jax.vmap(function, axes, axis_size=len(points))(*own)

    def in_passes(width: int) -> list[Array]:
        order = jnp.argsort(~needed)

        def one_pass(i: Array, results: list[Array]) -> list[Array]:
            points = order[i] if width == 1 else lax.dynamic_slice_in_dim(order, i * width, width)
            places = jnp.where(needed[points], points, n_points)  # the others are dropped
            pairs = zip(results, at(points), strict=True)
            return [whole.at[places].set(part, mode="drop") for whole, part in pairs]

        return lax.fori_loop(0, -(-needed.sum() // width), one_pass, zeros())

    if n_points == 1:
        return lax.cond(needed[0], lambda: [part[None] for part in at(jnp.zeros((), int))], zeros)
    return lax.platform_dependent(
        cpu=partial(in_passes, 1), default=partial(in_passes, -(-n_points // _PASSES))
    )


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], branch: _Branch, mapped: Mapped
) -> tuple[list[Array], list[Array]]:
    (needed, *arrays), n = primals, len(mapped)
    steps = {i: step for i, step in enumerate(tangents[1:]) if not isinstance(step, ad.Zero)}

    def change(*given: Array) -> list[Array]:
        of_moving = _of_some(branch, given[:n], list(steps))
        return jax.jvp(of_moving, [given[i] for i in steps], list(given[n:]))[1]

    all_mapped = mapped + tuple(mapped[i] for i in steps)
    return (
        _run_if.bind(*primals, branch=branch, mapped=mapped),
        _bind(needed, change, [*arrays, *steps.values()], all_mapped),
    )


def _transpose(
    cotangents: Sequence[Any], needed: Array, *arrays: Any, branch: _Branch, mapped: Mapped
) -> list[Array | None]:
    linear = [i for i, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    fixed = [i for i in range(len(arrays)) if i not in linear]

    def pulled_back(*given: Array) -> Sequence[Array]:
        known = dict(zip(fixed, given, strict=False))
        of_linear = _of_some(branch, [known.get(i) for i in range(len(arrays))], linear)
        shapes = [branch.inputs[i] for i in linear]
        return jax.linear_transpose(of_linear, *shapes)(list(given[len(fixed) :]))

    operands = [*(arrays[i] for i in fixed), *map(ad.instantiate_zeros, cotangents)]
    all_mapped = tuple(mapped[i] for i in fixed) + (True,) * len(cotangents)
    by_point = dict(zip(linear, _bind(needed, pulled_back, operands, all_mapped), strict=True))
    found = {i: part if mapped[i] else part.sum(axis=0) for i, part in by_point.items()}
    return [None, *map(found.get, range(len(arrays)))]


def _of_some(
    branch: _Branch, arrays: Sequence[Array | None], places: Sequence[int]
) -> Callable[..., list[Array]]:
    """The branch as a function of its arguments at these places, with ``arrays`` for the rest."""

    def function(*some: Array) -> list[Array]:
        given = dict(zip(places, some, strict=True))
        return branch.function(*(given.get(i, array) for i, array in enumerate(arrays)))

    return function


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], branch: _Branch, mapped: Mapped
) -> tuple[list[Array], list[int]]:
    triples = list(zip(operands, axes, (True, *mapped), strict=True))
    if axes[0] is None:  # the whole batch needs the branch or none of it does
        needed, *arrays = (a if i is None else jnp.moveaxis(a, i, int(m)) for a, i, m in triples)
        function = jax.vmap(branch.function, [None if i is None else 0 for i in axes[1:]])
        return _bind(needed, function, arrays, mapped), [1] * len(branch.outputs)

    shape = jnp.moveaxis(operands[0], axes[0], 0).shape  # the batch's size, and the points

    def as_points(array: Array, axis: int | None, is_mapped: bool) -> Array:
        if axis is None and not is_mapped:
            return array
        array = jnp.expand_dims(array, 0) if axis is None else jnp.moveaxis(array, axis, 0)
        array = array if is_mapped else array[:, None]
        rest = array.shape[2:]
        return jnp.broadcast_to(array, shape + rest).reshape(shape[0] * shape[1], *rest)

    now_mapped = tuple(axis is not None or is_mapped for _, axis, is_mapped in triples[1:])
    results = _run_if.bind(*(as_points(*t) for t in triples), branch=branch, mapped=now_mapped)
    return [result.reshape(shape + result.shape[1:]) for result in results], [0] * len(results)


_run_if.def_impl(_evaluate)
mlir.register_lowering(_run_if, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_run_if] = _jvp
ad.primitive_transposes[_run_if] = _transpose
batching.primitive_batchers[_run_if] = _batched
