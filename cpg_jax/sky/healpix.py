"""HEALPix bins."""

import numpy as np
from astropy_healpix.core import healpix_to_xyz, xyz_to_healpix

from ..guards import one_of, whole_number
from ..types import Real, Record
from .bins import PointBins


class HealpixBins(PointBins):
    """The whole sky in HEALPix pixels.

    Args:
        nside: the resolution, a power of two.
        order: ``"ring"`` or ``"nested"``.
        frame: ``"galactic"``, ``"equatorial"`` or ``"ecliptic"``.
    """

    def __init__(self, nside: int, order: str = "ring", frame: str = "galactic") -> None:
        self.nside = whole_number("nside", nside)
        if self.nside & (self.nside - 1):
            raise ValueError(f"nside must be a power of two, not {nside}")
        self.order = one_of("order", order, ["ring", "nested"])
        self.frame = one_of("frame", frame, ["galactic", "equatorial", "ecliptic"])
        self._set_shape((12 * self.nside**2,))

    def locate_points(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # NaN gives -1
            return np.asarray(xyz_to_healpix(*points, self.nside, order=self.order))

    def place(self, bins: np.ndarray, u: Real, v: Real) -> np.ndarray:
        u, v = np.asarray(u, float), np.asarray(v, float)
        return np.stack(healpix_to_xyz(bins, self.nside, u, v, order=self.order))

    def description(self) -> Record:
        return {"kind": "healpix", "nside": self.nside, "order": self.order, "frame": self.frame}

    @property
    def areas(self) -> np.ndarray:
        """Each bin's solid angle in square degrees."""
        return np.full(self.shape, 4 * np.pi * np.degrees(1.0) ** 2 / self.n_bins)
