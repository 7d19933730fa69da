"""Laying a Poisson term's field on the unmasked bins of an image."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from ..inference.coordinate import Coordinate
from ..instrument.instrument import Instrument
from ..sky.bins import Bins
from ..types import Floats
from .fields import SmoothField, SourceFactors, TemplateField
from .modulation import Formula
from .terms import Term

_SIGMA_IN_68 = 1.51  # a round Gaussian's standard deviations that hold 68% of it
# A field's coefficients in the area over which a source is spread: about the share that it absorbs.
_SOME, _ALL = 0.1, 1.0


def laid_out(
    term: Term,
    field: TemplateField,
    templates: np.ndarray,
    used: np.ndarray,
    image: tuple[int, ...],
    bins: Bins | None,
    priors: Mapping[str, Coordinate],
) -> tuple[Floats, ...]:
    """The arrays of the term's modulation. ``templates`` has shape (templates, bands, used)."""
    if field.laid_out is not None:
        return field.laid_out
    n_bands, size = templates.shape[1], int(np.prod(image))
    places = used + size * np.arange(n_bands)[:, None]
    if isinstance(field, SmoothField):
        return (_basis(term.name, field, bins, used, templates.sum(axis=(0, 1))),)
    if isinstance(field, SourceFactors):
        if field.size != n_bands * size:
            raise ValueError(
                f"{term.name} has a factor for each source, so it must be made with the model's "
                "bands: give it a BandedInstrument"
            )
        new_place = np.full(n_bands * size, -1)
        new_place[places.ravel()] = np.arange(places.size)
        kept = new_place[field.places] >= 0
        return field.sources[kept] * 1.0, new_place[field.places[kept]] * 1.0, field.shares[kept]
    assert isinstance(formula := term.modulation, Formula)
    middle = {name: priors[name].values_at([0.5])[0] for name in formula.fitted}
    shape, images = jax.eval_shape(formula.whole, middle).shape, [image, (size,)]
    if shape in [*images, *((1, *one) for one in images)]:
        return (used * 1.0,)
    if shape in [(n_bands, *one) for one in images]:
        return (places * 1.0,)
    raise ValueError(f"the field of {term.name} returns shape {shape}, and the image has {image}")


def _basis(
    name: str, field: SmoothField, bins: Bins | None, used: np.ndarray, template: np.ndarray
) -> np.ndarray:
    """Each function less its mean, which would change nothing."""
    if bins is None:
        raise ValueError(f"the field of {name} needs to know where the bins are: give bins")
    try:
        basis = field.basis(bins, used)
    except ValueError as error:
        raise ValueError(f"the field of {name}: {error}") from None
    return basis - (basis @ template / template.sum())[:, None]


def too_fine(
    name: str, field: SmoothField, instruments: Sequence[Instrument], bin_area: float
) -> list[str]:
    """Refuse a field that could absorb whole sources, and warn of one that takes much of them."""
    radius = max((float(one.psf.containment(0.68)) for one in instruments), default=0.0)
    area = 4 * np.pi * (radius / _SIGMA_IN_68) ** 2 + bin_area
    if (share := area / field.scale**2) <= _SOME:
        return []
    message = (
        f"The field of {name} varies over {field.scale:.3g} deg, and the PSF and the bins spread a "
        f"source over {np.sqrt(area):.3g} deg, so it can absorb real sources. Keep its scale above "
        f"{np.sqrt(area / _SOME):.3g} deg."
    )
    if share >= _ALL:
        raise ValueError(message)
    return [message]
