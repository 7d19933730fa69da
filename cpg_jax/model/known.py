"""Sources from a catalogue, as a Poisson component."""

import numpy as np
from numpyro.distributions import Distribution
from scipy import sparse

from .. import guards
from ..instrument.banded import AnyInstrument
from ..likelihood.colours import SpectralModel
from ..responses.folded import FoldedCube
from ..responses.integrate import source_maps
from ..sky.bins import Bins
from ..sky.maps import SkyMap
from ..sky.masks import used_bins
from ..types import Numbers
from .components import Poisson, Prior
from .coverage import NO_PSF
from .detections import Sources, positions_and_fluxes
from .fields import SourceFactors

_UNSEEN = 0.01  # counts in the unmasked bins, below which a source is left out


class KnownSources(Poisson):
    """Catalogued sources, seen through the instrument: an alternative to masking them.

    Args:
        name: results name its parameters ``"<name>.norm"`` and ``"<name>.factors"``.
        instrument: an ``Instrument``, or a ``BandedInstrument``.
        bins: the image's bins, such as a map's ``bins``.
        catalogue: from ``read_catalogue`` or a simulation; or (x, y, flux), with degrees in the
            frame of ``bins``, and flux in the instrument's unit.
        mask: true for bins that will not be fitted. Sources under it still shine into the rest.
        norm: a factor on all the fluxes: a number, a prior or a ``Parameter``.
        factors: a prior on a further factor for each source, such as ``LogNormal(0, 0.3)``. With
            none, the fluxes keep the catalogue's ratios.
        exposure, spectrum: as for ``Poisson``. All the sources have the one spectrum.
        progress: whether to show a progress bar.

    Attributes:
        rows: the catalogue's rows that are expected to give the unmasked bins 0.01 counts or more.
            The others are left out.
        flux: their catalogued fluxes, in the order of ``factors``.

    Example:
        >>> bins, instrument = cpg.FlatBins(9, 1.0), cpg.Instrument(cpg.GaussianPSF(0.5), 100.0)
        >>> known = cpg.KnownSources("bright", instrument, bins, ([0, 50], [1, 0], [2.0, 3.0]))
        >>> print(known.rows, f"{np.sum(known.template):.1f} counts")
        [0] 200.0 counts
    """

    def __init__(
        self,
        name: str,
        instrument: AnyInstrument,
        bins: Bins,
        catalogue: Sources,
        mask: Numbers | None = None,
        *,
        norm: Prior = 1.0,
        factors: Distribution | None = None,
        exposure: Numbers | None = None,
        spectrum: SpectralModel | None = None,
        progress: bool = True,
    ) -> None:
        guards.instance_of("instrument", instrument, AnyInstrument)
        if factors is not None and (not isinstance(factors, Distribution) or factors.shape()):
            raise ValueError(
                f"the factors of {name} need one prior for all, not {factors!r}: use norm for a "
                "fixed or a shared factor"
            )
        used, (points, flux) = used_bins(bins, mask), _checked(catalogue, bins)
        each = instrument.instruments
        if not all(one.psf_is_given for one in each):
            raise ValueError(NO_PSF.format(name, "DeltaPSF()"))
        counts = sparse.hstack([source_maps(one, bins, points, flux, progress) for one in each])
        self.rows = np.flatnonzero(counts @ np.tile(used, len(each)) >= _UNSEEN)
        if not self.rows.size:
            raise ValueError(
                f"none of the {flux.size} sources of {name} gives the unmasked bins any counts: "
                "check their frame, and the unit of their flux"
            )
        self.flux, entries = flux[self.rows], sparse.csr_array(counts)[self.rows].tocoo()
        total = np.bincount(entries.col, entries.data, len(each) * bins.n_bins)
        template: Numbers = FoldedCube(total.reshape(-1, *bins.shape), instrument.folding)
        if not instrument.bands:
            template = SkyMap(total.reshape(bins.shape), bins, f"the map of {name}")
        super().__init__(name, template, norm, exposure, spectrum=spectrum)
        if factors is not None:
            self.field = SourceFactors(factors.expand([self.rows.size]), entries, total)

    @property
    def is_in_flux(self) -> bool:
        return True


def _checked(catalogue: object, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """The sources' points and fluxes."""
    x, y, flux = positions_and_fluxes(catalogue, bins)
    if not flux.size:
        raise ValueError("the catalogue has no source")
    return bins.space.embed(x, y), guards.non_negative("flux", flux, "row")
