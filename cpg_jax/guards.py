"""Checks of user input, with errors that name the argument and the first bad entry."""

import difflib
import importlib
import inspect
import operator
import os
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType, UnionType
from typing import SupportsIndex, TypeVar, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np

from .types import Floats, SameKind

Item = TypeVar("Item")

MAX_COUNT = 1_000_000
MAX_BINS = 50_331_648  # HEALPix nside 2048
MAX_EPS_NODES = 16_384
EXPOSURE_UNITS = ("s", "cm2 s", "cm2 s keV")
_PACKAGE = os.path.dirname(__file__) + os.sep
_MASK_NOISE = 1e-6  # by which a resampled mask may miss 0 or 1


class ModelWarning(UserWarning):
    """An input, a model or a fit that may mislead."""


def warn(message: str) -> None:
    """Issue a ``ModelWarning`` from the line of the user's code that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)


def require_x64() -> None:
    """Refuse to compute in single precision, which loses the likelihood's small differences."""
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "cpg_jax needs 64-bit floats. Add this line at the start of your program:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def is_traced(*values: object) -> bool:
    """Whether any value is being traced by JAX, so that it cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def require_fixed(name: str, value: object) -> None:
    """Refuse a traced value in what a response is built from, which NumPy does once."""
    if is_traced(value):
        raise ValueError(
            f"{name} cannot be traced. To fit a shape, build a response for each of a few values "
            "and give them to Interpolated; for a PSF's width, uncertain_psf does that"
        )


def as_floats(name: str, value: object) -> np.ndarray:
    """A NumPy array of native float64; or, for a traced value, the tracer that stands for one."""
    if is_traced(value):
        return cast(np.ndarray, jnp.asarray(value, dtype=float))
    try:
        if np.iscomplexobj(np.asarray(value)) or value is None:
            raise TypeError(f"got {type(value).__name__}")
        if isinstance(value, np.ma.MaskedArray):
            return np.asarray(np.ma.filled(value.astype(float), np.nan))
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real numbers ({error})") from None


def unitless(name: str, value: Item) -> Item:
    """``value``, unless it is a quantity: the unit of flux is whatever ε makes it."""
    for item in value if isinstance(value, list | tuple) else [value]:
        if unit := str(getattr(item, "unit", None) or ""):
            raise ValueError(f"{name} has the unit {unit}: give plain numbers in the unit of flux")
    return value


def check_not_summed(role: str, value: object) -> None:
    """Refuse a map of exposure, or the like, that was added up over energy."""
    if (summed := getattr(value, "plane_sum", None)) is None:
        return
    start = f"the {role} {getattr(value, 'name', '')} is the sum of {summed.planes} planes"
    if summed.over_energy:
        raise ValueError(
            f"{start} in energy, which makes it some {summed.planes} times too large: choose one "
            "with band, or average them over the sources' spectrum"
        )
    raise ValueError(
        f"{start}, which is wrong if they are energies: choose one with band. If they are "
        "detectors or observations, give a list with each plane's map"
    )


def exposure_values(name: str, exposure: object) -> np.ndarray:
    """Floats in s, cm² s or cm² s keV from a quantity or a map; plain numbers are unchanged."""
    check_not_summed("exposure", exposure)
    values, unit = as_floats(name, exposure), getattr(exposure, "unit", None)
    if unit is None or not str(unit):
        return values
    return values * unit.to(matching_unit(name, exposure, *EXPOSURE_UNITS))


def matching_unit(name: str, value: object, *choices: str) -> str:
    """The first of the units that ``value`` converts to; the first of all if it has none."""
    if (unit := getattr(value, "unit", None)) is None:
        return choices[0]
    for choice in choices:
        if unit.is_equivalent(choice):
            return choice
    raise ValueError(f"{getattr(value, 'name', name)} is in {unit}, not in {' or '.join(choices)}")


def refuse(name: str, values: Floats, bad: Floats | bool, rule: str, item: str = "bin") -> None:
    """Raise if ``bad`` is true anywhere. Traced values pass, and give -inf later."""
    if is_traced(bad) or not np.any(bad):
        return
    if np.ndim(bad) == 0:
        raise ValueError(f"{name} must be {rule}, but it is {float(values):.12g}")
    index = tuple(int(i) for i in np.unravel_index(np.argmax(bad), np.shape(bad)))
    where = ", ".join(map(str, index))
    label = f" ({item} {index[0]})" if len(index) == 1 or name == "mu" else ""
    raise ValueError(
        f"{name} must be {rule}, but {name}[{where}] is {float(values[index]):.12g}{label}"
    )


def not_finite_or_negative(values: SameKind) -> SameKind:
    """True for NaN, infinite and negative entries, traced or not."""
    return ~((values >= 0) & (values < np.inf))


def non_negative(name: str, value: object, item: str = "bin") -> np.ndarray:
    """``value`` as floats, all finite and at least zero."""
    value = as_floats(name, value)
    refuse(name, value, not_finite_or_negative(value), "finite and non-negative", item)
    return value


def positive(name: str, value: object, item: str = "entry") -> np.ndarray:
    """``value`` as floats, all finite and above zero."""
    value = as_floats(name, value)
    refuse(name, value, ~((value > 0) & (value < np.inf)), "finite and positive", item)
    return value


def whole_number(name: str, value: object, least: int = 1) -> int:
    """``value`` as an int no smaller than ``least``."""
    try:
        number = operator.index(cast(SupportsIndex, value))
    except TypeError:
        number = int(value) if isinstance(value, float) and value.is_integer() else least - 1
    if isinstance(value, bool) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return number


def check_counts(name: str, counts: np.ndarray, used: Floats | bool = True) -> None:
    """Refuse used bins that do not hold a supported whole number."""
    bad = not_finite_or_negative(counts) | (counts != np.floor(counts))
    refuse(
        name, counts, bad & used, "whole and non-negative (not rescaled, nor lossily compressed)"
    )
    rule = f"at most {MAX_COUNT:,} (mask the bin, or use smaller bins)"
    refuse(name, counts, (counts > MAX_COUNT) & used, rule)


def instance_of(name: str, value: Item, kind: type | UnionType) -> Item:
    """``value``, if it is a ``kind``. A union is known by its first class."""
    if not isinstance(value, kind):
        called = getattr((*get_args(kind), kind)[0], "__name__", kind)
        raise TypeError(f"{name} must be a cpg_jax.{called}, not {type(value).__name__}")
    return value


def list_of(name: str, items: Sequence[Item], kind: type, called: str = "") -> list[Item]:
    """``items`` as a list, each of which is a ``kind``. Errors say that it is ``called`` so."""
    if not isinstance(items, list | tuple) or not all(isinstance(item, kind) for item in items):
        raise TypeError(
            f"{name} must be a list of {called or kind.__name__} objects, not {items!r}"
        )
    return list(items)


def as_mask(name: str, mask: object) -> np.ndarray:
    """Booleans from booleans or from zeros and ones."""
    if is_traced(mask):
        raise ValueError(f"{name} sets array shapes, so it cannot be traced: pass a NumPy array")
    values = as_floats(name, mask)
    neither = ~(np.minimum(abs(values), abs(values - 1)) <= _MASK_NOISE)
    refuse(name, values, neither, "true/false or 1/0 (1 = excluded)")
    return values > 0.5


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them all."""
    choices = list(choices)
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Choose from: {', '.join(choices) or '(none)'}."


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """The one of the library's ``choices`` that ``value`` is, in any letter case."""
    choices = list(choices)
    same = (choice for choice in choices if is_word(value, choice))
    return known_name(name, next(same, value), choices)


def is_word(value: object, word: str) -> bool:
    """Whether ``value`` is this text, in any letter case."""
    return isinstance(value, str) and value.lower() == word.lower()


def known_name(name: str, value: object, choices: Iterable[str]) -> str:
    """``value`` if it is among ``choices``: names that the user chose, in which case matters."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} cannot be {value!r}. {suggestion(value, choices)}")
    return value


def import_extra(name: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        extra = name.partition(".")[0]
        is_absent = isinstance(error, ModuleNotFoundError) and error.name == extra
        fault = "is not installed" if is_absent else f"cannot be imported ({error})"
        raise ImportError(
            f'{extra} {fault}. Run `pip install ".[{extra}]"` in the cpg_jax checkout.'
        ) from None
