"""ε in each bin for sources whose places are known."""

import numpy as np
from scipy import sparse

from ..instrument.instrument import Instrument
from ..sky.bins import Bins
from .integrate import Integration, in_threads, kappas

# Points of the PSF's rule: this many for each photon that a source is expected to send, so that its
# map is far smoother than its image; in steps of four, so that sources go in few groups.
_PER_PHOTON, _FEWEST, _MOST = 50, 4**6, 4**10
_BATCH = 2**18  # points, to bound the memory


def source_maps(
    instrument: Instrument, bins: Bins, points: np.ndarray, flux: np.ndarray, progress: bool
) -> sparse.csr_array:
    """The mean counts from each source in each bin, shape (sources, bins)."""
    views = instrument.views(bins)
    photons = flux * np.sum(kappas(views, points), axis=0)
    wanted = np.clip(_PER_PHOTON * photons, _FEWEST, _MOST)
    sizes = 4 ** np.ceil(np.log2(wanted) / 2).astype(int)
    groups = []
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        groups += np.array_split(members, min(-(-members.size * size // _BATCH), members.size))

    def of_group(i: int) -> sparse.csr_array:
        rng = None if instrument.psf.has_density else np.random.default_rng(i)
        plan = Integration(views, bins, [], int(sizes[groups[i][0]]), None)
        return plan._eps(points[:, groups[i]], np.full(groups[i].size, 0.5), rng)

    eps = sparse.vstack(list(in_threads(of_group, len(groups), "known sources", progress)), "csr")
    return sparse.csr_array(sparse.diags_array(flux) @ eps[np.argsort(np.concatenate(groups))])
