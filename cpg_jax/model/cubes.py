"""What bands of energy add to a data set: their energies, cubes for maps, and spectra."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import numpy as np

from ..energy.band import SAME_ENERGY
from ..energy.bands import Bands, labels
from ..energy.folding import folding_of
from ..energy.models import FreeSpectrum, PowerLawSpectrum
from ..files.cubes import read_cube
from ..guards import as_floats, instance_of
from ..inference.coordinate import Coordinate
from ..likelihood.banded_response import BandedResponse
from ..likelihood.colours import Folding, as_spectrum
from ..responses.folded import FoldedCube
from ..sky.bins import Bins
from ..sky.gammapy import is_gammapy_map
from ..sky.maps import SkyMap, adopted
from ..sky.noise import whole_counts
from ..types import Numbers
from .colouring import Colouring
from .components import Component, Pattern, Poisson, Population, Shape, leaves_of
from .slots import Slot, prior_quantile
from .terms import Term

_WIDEST = 0.99  # the quantile of a fitted scatter's prior that its rule must serve


class Energies(NamedTuple):
    """What is known of a model's bands."""

    n_bands: int
    folding: Folding | None  # with no instrument
    bands: Bands | None


def templates_of(part: Population | Poisson) -> Sequence[Pattern]:
    return part.template.templates if isinstance(part.template, Shape) else [part.template]


def _templates(components: Sequence[Component]) -> Iterator[tuple[str, object]]:
    for part in leaves_of(components):
        assert isinstance(part, Population | Poisson)
        yield from ((part.name, template) for template in templates_of(part))


def energies_of(components: Sequence[Component], bands: Bands | None) -> Energies | None:
    """From ``bands`` and the responses, which must agree; None for a model with no bands."""
    instance_of("bands", bands, Bands | None)
    folding = None if bands is None else folding_of(bands)
    count = None if bands is None else len(bands)
    for name, response in _templates(components):
        if not isinstance(response, BandedResponse):
            continue
        count, folding = count or response.n_bands, folding or response.folding
        if response.n_bands != count:
            raise ValueError(f"{name} has {response.n_bands} bands, and the model has {count}")
        if folding and response.folding:
            require_same_energies(f"the response of {name}", response.folding.bands, folding.bands)
            if not np.allclose(response.folding.flux_terms, folding.flux_terms, SAME_ENERGY, 0):
                own, wanted = (_flux_in_words(f) for f in (response.folding, folding))
                raise ValueError(f"{name} has its flux in {own}, and the model in {wanted}")
        instrument = getattr(getattr(response, "origin", None), "instrument", None)
        bands = bands or (instrument and instrument.bands)
    return None if count is None else Energies(count, folding, bands)


def _flux_in_words(folding: Folding) -> str:
    is_energy, *ends = folding.flux_terms
    return f"{'erg' if is_energy else 'photons'} from {labels(np.array([ends]))[0]}"


def require_same_energies(name: str, theirs: np.ndarray, ours: np.ndarray) -> None:
    if (differs := ~np.isclose(theirs, ours, SAME_ENERGY, 0).all(axis=1)).any():
        own, wanted = (labels(ends)[differs.argmax()] for ends in (theirs, ours))
        raise ValueError(f"{name} is for {own}, where the model's band is {wanted}")


def planes_of(name: str, given: Numbers, energies: Energies) -> list[Numbers]:
    """Each band's part of a cube, a list of maps or a Gammapy ``Map``."""
    if is_gammapy_map(given):
        if energies.bands is None:
            raise ValueError(f"{name} is a Gammapy map: give the model bands, to choose its planes")
        return list(read_cube(given, energies.bands))
    whole = (
        given if isinstance(given, list | tuple) or hasattr(given, "unit") else np.asanyarray(given)
    )
    planes: list[Numbers] = [adopted(plane) for plane in whole] if np.iterable(whole) else [whole]
    if len(planes) != energies.n_bands:
        raise ValueError(
            f"{name} must have the {energies.n_bands} bands on its first axis, but has shape "
            f"{np.shape(given)}"
        )
    if energies.folding is not None:
        ends = energies.folding.bands
        stated = [getattr(p, "energies", None) or own for p, own in zip(planes, ends, strict=True)]
        require_same_energies(f"a plane of {name}", np.array(stated), ends)
    return planes


def is_one_map(name: str, given: Numbers, n_bands: int, image: tuple[int, ...]) -> bool:
    """Whether a Poisson template is for the sum of the bands, and not for each of them."""
    if is_gammapy_map(given):
        return bool(np.size(getattr(given, "data", ())) == np.prod(image)) and n_bands > 1
    if isinstance(given, list | tuple) and any(hasattr(part, "bins") for part in given):
        return False
    if isinstance(given, SkyMap):
        return True
    shape = np.shape(given)
    if shape == (n_bands,) == (np.prod(image),) and n_bands > 1:
        raise ValueError(
            f"{name} may have a number for each of the {n_bands} bands or bins: give it the shape "
            "of the counts"
        )
    return shape in ((), image, (np.prod(image),))


def cube_of(
    counts: Numbers, bins: Bins | None, energies: Energies | None
) -> tuple[np.ndarray, Numbers]:
    """The checked counts with a first axis for the bands; and their sum, with its geometry."""
    planes = planes_of("counts", counts, energies) if energies else [adopted(counts)]
    for plane in planes:
        if (bins := bins or getattr(plane, "bins", None)) is not None:
            bins.require_same("a plane of counts" if energies else "counts", plane)
    name = "counts" if energies else getattr(planes[0], "name", "counts")
    # Each plane is converted by itself, as a list of masked arrays would lose their masks.
    cube = as_floats(name, [whole_counts(as_floats(name, plane)) for plane in planes])
    if energies and cube.ndim < 2:
        raise ValueError(f"counts must have an image for each band, not shape {cube.shape}")
    if bins is None or not energies:
        return cube, cube.sum(axis=0) if energies else planes[0]
    total = SkyMap(cube.sum(axis=0), bins, name)
    total.cones = tuple({cone for plane in planes for cone in getattr(plane, "cones", ())})
    return cube, total


def shared_out(
    term: Term, name: str, template: Numbers, means: np.ndarray, folding: Folding
) -> np.ndarray:
    """The ``means`` of a Poisson term's template, of shape (bands, bins) or (1, bins). If the term
    has a spectrum, they are shared between the bands as the reference spectrum's photons are."""
    is_folded = isinstance(template, FoldedCube)
    if term.colouring is None or (is_folded and getattr(template, "folding", None)):
        return means
    if is_folded and not isinstance(term.colouring.model, FreeSpectrum):
        raise ValueError(
            f"{term.name} is a diffuse model, with a spectrum of its own: give it none, or a "
            "free one"
        )
    if term.root != term.name:
        raise ValueError(
            f"{term.name} shares a flux, which a spectrum on a map of counts would not keep: "
            "give it a response, or a diffuse_map"
        )
    sums = means.sum(axis=1, keepdims=True)
    if sums.any() and not sums.all():
        raise ValueError(
            f"{name} is zero in band {sums.argmin() + 1}, so a spectrum cannot share it out"
        )
    return means / np.where(sums > 0, sums, 1.0) * sums.sum() * folding.shares[:, None]


def colouring_of(
    term: Term,
    energies: Energies,
    foldings: Sequence[Folding | None],
    means: np.ndarray,
    priors: Mapping[str, Coordinate],
) -> Colouring:
    """The term's spectrum, tied to the ``foldings`` and the ``means`` of its templates."""
    shares = means.sum(axis=(0, 2)) / means.sum()
    if term.colouring is None:
        return Colouring(as_spectrum("", None, energies.n_bands), shares=shares)
    if energies.folding is None:
        raise ValueError(f"the spectrum of {term.name} needs energies: give the model bands")
    if len(foldings) not in (0, len(means)) or not all(
        one and foldings[0] and one.is_like(foldings[0]) for one in foldings
    ):
        raise ValueError(f"the templates of {term.name} must be all of one instrument's bands")
    folding, model = (
        next(iter(foldings), None) or energies.folding.of_counts(),
        term.colouring.model,
    )
    if isinstance(model, PowerLawSpectrum):
        scatter = term.colouring.slots["scatter"]
        widest = prior_quantile(cast(Slot, scatter), priors, _WIDEST)
        model = model.replaced(points=model.points_for(widest, folding))
    colouring = replace(term.colouring, model=model, folding=folding, shares=shares)
    try:  # so that a spectrum that does not suit the bands fails here
        jax.eval_shape(
            colouring.colours, {k: np.full(priors[k].shape, 0.5) for k in colouring.fitted}
        )
    except ValueError as error:
        raise ValueError(f"{term.name}: {error}") from None
    return colouring
