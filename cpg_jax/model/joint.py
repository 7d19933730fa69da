"""Whether what several data sets share by name means the same in each."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from .dataset import Dataset
from .fields import FunctionField, SmoothField
from .overview import template_area
from .terms import Term

_OTHER_AREA = 0.02  # relative


def check_shared(datasets: Sequence[Dataset]) -> list[str]:
    """Refuse a shared fraction with two meanings, and return warnings of lesser differences."""
    found = []
    for first, second in combinations(datasets, 2):
        theirs = {term.name: term for term in second.terms}
        for term in (term for term in first.terms if term.name in theirs):
            _check_order(term, theirs[term.name])
            found += _other_form(term, theirs[term.name]) + _other_area(term, first, second)
    return list(dict.fromkeys(found))


def require_own_fields(datasets: Sequence[Dataset]) -> None:
    """A field's coefficients, and the known sources' factors, are laid out for one image."""
    for first, second in combinations(datasets, 2):
        for name in first.fields.keys() & second.fields.keys():
            field, is_shared = first.fields[name], first.fields[name] is second.fields[name]
            if isinstance(field, SmoothField) and is_shared:
                same_bins = not first.known_bins.difference(second.known_bins)
                is_shared = same_bins and np.array_equal(first.used, second.used)
            if not (is_shared or isinstance(field, FunctionField)):
                raise ValueError(
                    f"{name} has a field in two of the joint models, whose coefficients would mean "
                    "different things: give each its own name, or one field on the same bins and "
                    "mask"
                )


def _check_order(one: Term, other: Term) -> None:
    """A fraction is one component's share, and one minus it is what the later ones have."""
    for (slot, is_rest), (other_slot, other_is_rest) in zip(one.flux, other.flux, strict=False):
        if slot == other_slot and is_rest != other_is_rest and slot != 0.5:
            raise ValueError(
                f"{one.name} has different places in the SharedFlux {one.root} of two models, "
                "which would swap its flux with another's: list the components in the same order"
            )


def _other_form(one: Term, other: Term) -> list[str]:
    def outline(term: Term) -> tuple[object, ...]:
        lengths = {key: np.size(slots) for key, slots in term.arguments.items()}
        return getattr(term.form, "__name__", term.form is None), lengths, len(term.flux)

    def spectrum(term: Term) -> list[object]:
        model = term.colouring and term.colouring.model
        fixed = [getattr(model, key, None) for key in ("absorption", "cutoff")]
        return [type(model), term.colouring and term.colouring.slots, *fixed]

    are_in_bands = one.form and one.colouring and other.colouring
    if outline(one) == outline(other) and not (are_in_bands and spectrum(one) != spectrum(other)):
        return []
    return [
        f"{one.name} has a different form in two of the joint models. Parameters are shared by "
        "name alone, and its totals are reported for the first. Give each its own name."
    ]


def _other_area(term: Term, first: Dataset, second: Dataset) -> list[str]:
    """N and the total flux refer to the whole template, so they are not a density."""
    other = next(t for t in second.terms if t.name == term.name)
    areas = template_area(first.origins(term)[0]), template_area(second.origins(other)[0])
    shares = term.flux == other.flux and term.arguments == other.arguments
    if not (shares and areas[0] and areas[1]) or abs(areas[0] / areas[1] - 1) < _OTHER_AREA:
        return []
    return [
        f"{term.name} has one N and flux over templates of {areas[0]:.4g} and {areas[1]:.4g} "
        "square degrees. To share a density, build both with Template(..., normalize=False)."
    ]
