"""Code that differs between a CPU and an accelerator, of which only what is used is traced."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Version = Callable[..., Sequence[Array]]
_choice = Primitive("per_platform")
_choice.multiple_results = True


def per_platform(*arrays: Array, cpu: Version, default: Version, like: Version) -> list[Array]:
    """As ``lax.platform_dependent``, which traces every version, but with no derivative.

    The results have the shapes and types of those of ``like``.
    """
    return _choice.bind(*arrays, cpu=cpu, default=default, like=like)


@_choice.def_abstract_eval
def _shapes(*arrays: ShapedArray, like: Version, **_: Version) -> list[ShapedArray]:
    return jax.make_jaxpr(like)(*arrays).out_avals


def _run(name: str, *arrays: Array, **versions: Version) -> Sequence[Array]:
    return versions[name](*arrays)


def _batched(
    arrays: Sequence[Array], axes: Sequence[int | None], **versions: Version
) -> tuple[list[Array], list[int]]:
    mapped = {name: jax.vmap(version, tuple(axes)) for name, version in versions.items()}
    results = _choice.bind(*arrays, **mapped)
    return results, [0] * len(results)


_choice.def_impl(lambda *arrays, **versions: jax.jit(partial(_choice.bind, **versions))(*arrays))
mlir.register_lowering(_choice, mlir.lower_fun(partial(_run, "default")))
mlir.register_lowering(_choice, mlir.lower_fun(partial(_run, "cpu")), platform="cpu")
batching.primitive_batchers[_choice] = _batched
