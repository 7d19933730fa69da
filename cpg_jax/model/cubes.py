"""Telling a map from a cube, and finding a model's bands."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..energy.band import SAME_ENERGY
from ..energy.bands import Bands, labels
from ..energy.folding import folding_of
from ..files.cubes import read_cube
from ..instrument.banded import BandedInstrument
from ..likelihood.banded_response import BandedResponse
from ..likelihood.colours import Folding
from ..sky.gammapy import is_gammapy_map
from ..sky.maps import SkyMap, adopted
from ..types import Numbers
from .components import Component, Poisson, Population, Shape, SharedFlux


class Energies(NamedTuple):
    """What is known of a model's bands."""

    n_bands: int
    folding: Folding | None  # with no instrument
    bands: Bands | None


def _templates(components: Sequence[Component]) -> Iterator[tuple[str, object]]:
    for part in components:
        if isinstance(part, SharedFlux):
            yield from _templates(part.components)
        elif isinstance(part, Population | Poisson):
            own = part.template.templates if isinstance(part.template, Shape) else [part.template]
            yield from ((part.name, template) for template in own)


def energies_of(components: Sequence[Component], bands: Bands | None) -> Energies | None:
    """From ``bands`` and the responses, which must agree; None for a model with no bands."""
    if bands is not None and not isinstance(bands, Bands):
        raise TypeError(f"bands must be a cpg_jax.Bands, not {bands!r}")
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
        if isinstance(instrument, BandedInstrument):
            bands = bands or instrument.bands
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
