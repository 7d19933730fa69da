"""A response that knows where it came from."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from scipy import sparse

from ..instrument.banded import AnyInstrument
from ..likelihood.banded_response import BandedResponse
from ..likelihood.response import Response
from ..sky.bins import Bins
from ..sky.template import Template
from ..sky.windows import Width

WITHIN_BINS = "within bins"  # the method of a response whose sources each light just one bin


class Depth(NamedTuple):
    """How the sources of a ``Volume`` lie in distance."""

    dilutions: np.ndarray  # the flux per unit luminosity in each shell, from near to far
    whole: np.ndarray  # the share of the sources in each
    by_bin: sparse.csr_array  # that in each bin and shell


class Windowed(NamedTuple):
    """The response of overlapping bins: a row for the window of that width at each bin."""

    width: Width
    response: Response


@dataclass(frozen=True, eq=False)
class Origin:
    """What a response was built from. The instrument and template are not kept in files."""

    bins: Bins
    mask: np.ndarray
    template_share: np.ndarray  # T_B, flat
    spill: float  # the chance that two of a source's photons land in different bins
    method: str
    instrument: AnyInstrument | None = None
    template: Template | None = None
    signature: dict[str, list[float]] | None = None  # of the instrument, as a file records it
    masks_a_catalogue: bool = False  # whether the mask was made from a list of sources
    depth: Depth | None = None  # if ε is per unit luminosity
    windowed: Windowed | None = None  # which a ``Model`` fits in place of the bins themselves

    @property
    def flux_share(self) -> np.ndarray:
        """The flux from each bin, per unit total flux or luminosity."""
        return self.depth.by_bin @ self.depth.dilutions if self.depth else self.template_share


class SkyResponse(Response):
    """A ``Response`` with its geometry, which gives fits their intensities and calibration."""

    origin: Origin = eqx.field(static=True)

    @property
    def bins(self) -> Bins:
        return self.origin.bins

    @property
    def mask(self) -> np.ndarray:
        return self.origin.mask

    def coarsened(self, tolerance: float = 1e-3) -> Self:
        origin = self.origin
        if own := origin.windowed:
            origin = replace(
                origin, windowed=Windowed(own.width, own.response.coarsened(tolerance))
            )
        return self.replaced(**vars(super().coarsened(tolerance)) | {"origin": origin})


class BandedSkyResponse(SkyResponse, BandedResponse):
    """The same in bands of energy."""


def on_sky(response: Response, origin: Origin) -> SkyResponse:
    kind = BandedSkyResponse if isinstance(response, BandedResponse) else SkyResponse
    return kind.unchecked(**vars(response), origin=origin)
