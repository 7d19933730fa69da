"""Whether what several data sets share by name means the same in each."""

from collections.abc import Sequence
from itertools import combinations

import jax
import numpy as np

from ..sky.frames import convert, is_convertible
from .dataset import Dataset
from .fields import FunctionField, SmoothField
from .overview import template_area
from .slots import names_in
from .terms import Term

_OTHER_AREA = 0.02  # relative
_OVERLAP = 0.05  # of the bins of two images, at which errors are 2.5% too small
_FLUXES = (
    "flux",
    "median_flux",
    "breaks",
    "amplitude",
    "n_above",
)  # of the built-in forms' arguments


def check_shared(datasets: Sequence[Dataset]) -> None:
    """Refuse components of one name whose shared parameters would have two meanings."""
    for first, second in combinations(datasets, 2):
        theirs = {term.name: term for term in second.terms}
        for term in (term for term in first.terms if term.name in theirs):
            _check_order(term, theirs[term.name])
            _check_form(term, theirs[term.name])
            _check_area(term, first, second)
            if term.form:
                _check_apart(term, first, second)


def shared_fluxes(datasets: Sequence[Dataset]) -> list[str]:
    """The free parameters in the unit of flux that more than one of them has."""

    def fluxes(dataset: Dataset) -> set[str]:
        on_sky = [term for term in dataset.terms if term.form or all(dataset.origins(term))]
        totals = [term.flux[:1] for term in on_sky]
        return set(
            names_in([totals, [t.arguments.get(key, []) for t in on_sky for key in _FLUXES]])
        )

    return sorted({name for a, b in combinations(map(fluxes, datasets), 2) for name in a & b})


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


def _check_form(one: Term, other: Term) -> None:
    def outline(term: Term) -> tuple[object, ...]:
        lengths = {key: len(jax.tree.leaves(slots)) for key, slots in term.arguments.items()}
        return getattr(term.form, "__name__", term.form is None), lengths, len(term.flux)

    def spectrum(term: Term) -> list[object]:
        model = term.colouring and term.colouring.model
        fixed = [getattr(model, key, None) for key in ("absorption", "cutoff")]
        return [type(model), term.colouring and term.colouring.slots, *fixed]

    are_in_bands = one.form and one.colouring and other.colouring
    if outline(one) != outline(other) or (are_in_bands and spectrum(one) != spectrum(other)):
        raise ValueError(
            f"{one.name} has a different form in two of the joint models: give each its own name, "
            "and share what they have in common as a Parameter"
        )


def _check_area(term: Term, first: Dataset, second: Dataset) -> None:
    """N and the total flux refer to the whole template, so they are not a density."""
    other = next(t for t in second.terms if t.name == term.name)
    areas = template_area(first.origins(term)[0]), template_area(second.origins(other)[0])
    shares = term.flux == other.flux and term.arguments == other.arguments
    if (
        shares
        and "n_above" not in term.arguments
        and areas[0]
        and areas[1]
        and abs(areas[0] / areas[1] - 1) >= _OTHER_AREA
    ):
        raise ValueError(
            f"{term.name} has one N and flux over templates of {areas[0]:.4g} and {areas[1]:.4g} "
            "square degrees: to share a density, build both with Template(..., normalize=False)"
        )


def _check_apart(term: Term, first: Dataset, second: Dataset) -> None:
    """Two images of one place have the same sources, and so are not independent."""
    if not all(dataset.bins and is_convertible(dataset.bins.frame) for dataset in (first, second)):
        return
    shares = []
    for one, other in ((first, second), (second, first)):
        own, theirs = one.known_bins, other.known_bins
        x, y = own.space.coordinates(own.center_points[:, one.used])
        places = theirs.locate_points(theirs.space.embed(*convert(x, y, own.frame, theirs.frame)))
        shares.append(np.isin(places, other.used).mean())
    if np.mean(shares) > _OVERLAP:
        raise ValueError(
            f"two of the joint models' images overlap on the sky, so the same sources of "
            f"{term.name} would count twice: sum them into a mosaic, fit them as bands of energy, "
            "or mask the overlap in one"
        )
