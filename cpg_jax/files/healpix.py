"""HEALPix maps in FITS, as the HEALPix library and the gamma-astro-data-formats write them."""

import math
import re
from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy_healpix import HEALPix

from ..guards import one_of
from ..sky.healpix import HealpixBins
from .fits import Hdu, has_columns, is_table, read_column, stated_unit
from .planes import EVERY, Content, Cube, Planes
from .wcs import stated_frame

FRAMES = {"G": "galactic", "C": "equatorial", "Q": "equatorial", "E": "ecliptic"}
_SCHEMES = ("IMPLICIT", "EXPLICIT", "LOCAL", "SPARSE")
_DISC = re.compile(r"DISK(_INC)?\(([^,]+),([^,]+),([^,)]+)[,)]")


@dataclass(frozen=True)
class Stated:
    """What the caller says of a HEALPix map, and the frame of the maps that it must match."""

    order: str | None
    frame: str | None
    frame_of_others: str | None

    def bins(self, header: fits.Header, nside: int) -> HealpixBins:
        return HealpixBins(nside, self._order(header), self._frame(header))

    def _order(self, header: fits.Header) -> str:
        text = str(header.get("ORDERING", "")).strip().upper()
        if text == "NUNIQ":
            raise ValueError("it is a multi-order map (ORDERING = NUNIQ): give one with one NSIDE")
        stated = {"R": "ring", "N": "nested"}.get(text[:1])
        if not (stated or self.order):
            raise ValueError('its header has no ORDERING: give order="ring" or "nested"')
        if stated and self.order and stated != self.order:
            raise ValueError(f"its header says it is {stated}, but order is {self.order!r}")
        return str(stated or self.order)

    def _frame(self, header: fits.Header) -> str:
        system = str(header.get("COORDSYS", header.get("COORDTYPE", ""))).strip().upper()
        if not system and self.frame:
            return self.frame
        if not system and ("RADESYS" in header or "RADECSYS" in header):
            system = "C"  # as gtexpcube2 writes an equatorial map
            if self.frame_of_others not in (None, "equatorial"):
                raise ValueError(
                    "it has no COORDSYS, and its RADESYS suggests that it is equatorial, while the "
                    f"other maps are {self.frame_of_others}: give frame"
                )
        if not system:
            if self.frame_of_others is None:
                raise ValueError('it has no COORDSYS: give frame, such as "galactic"')
            return self.frame_of_others
        letter = "C" if system.startswith(("EQ", "ICRS", "FK5", "J2000")) else system[:1]
        if letter not in FRAMES:
            raise ValueError(f"its COORDSYS, {system!r}, is not Galactic, equatorial or ecliptic")
        if letter in "CQ" and (dated := stated_frame("RA", header)) not in (None, "equatorial"):
            raise ValueError(
                f"it is in the frame {dated}, and HEALPix bins are in J2000: rotate it"
            )
        return FRAMES[letter]


def nside_of(n_pixels: int) -> int:
    """The HEALPix resolution with this many pixels, or zero."""
    nside = math.isqrt(n_pixels // 12)
    return nside if 12 * nside**2 == n_pixels and not nside & (nside - 1) else 0


def reordered(values: np.ndarray, bins: HealpixBins, order: str) -> np.ndarray:
    if bins.order == order:
        return values
    healpix, pixels = HEALPix(bins.nside), np.arange(bins.n_bins)
    return values[
        ..., (healpix.ring_to_nested if order == "ring" else healpix.nested_to_ring)(pixels)
    ]


def is_healpix(hdu: Hdu) -> bool:
    return is_table(hdu) and any(key in hdu.header for key in ("PIXTYPE", "NSIDE", "ORDERING"))


def read_table(
    table: Hdu, hdus: fits.HDUList, column: str | None, band: Planes, stated: Stated
) -> Content:
    """The maps in a HEALPix table, with NaN for missing pixels."""
    header = table.header
    index = next((name for name in table.columns.names if name.upper() in ("PIXEL", "PIX")), None)
    scheme = str(header.get("INDXSCHM", "")).strip() or "IMPLICIT"
    scheme = one_of("INDXSCHM", scheme, _SCHEMES)
    if scheme in ("LOCAL", "SPARSE") and index is None:
        raise ValueError(f"its INDXSCHM is {scheme}, but it has no column PIX")
    bands = _bands(table, hdus)
    names = [name for name in table.columns.names if name != index]
    pixels: np.ndarray | None
    if scheme == "SPARSE":
        chosen = [column or "VALUE"]
        pixels, planes = _sparse_planes(table, chosen[0], str(index), bands)
        plane = band
    else:
        chosen = names if column is None else [column]
        if len(chosen) != 1 and band is None:
            raise ValueError(f"it has the columns {', '.join(names)}: choose with column or band")
        planes = np.array([read_column(table, name).reshape(-1) for name in chosen])
        pixels = None if index is None else read_column(table, index).reshape(-1).astype(int)
        plane = band if column is None else [n.upper() for n in names].index(column.upper())
    if isinstance(bad := header.get("BAD_DATA"), int | float) and bad != 0:
        planes[np.isclose(planes, bad, rtol=1e-6, atol=0)] = np.nan

    units = {c.name.upper(): stated_unit(c.unit or header.get("BUNIT")) for c in table.columns}
    is_one = isinstance(band, int | np.integer) and 0 <= band < len(chosen)
    unit = units[chosen[band if is_one and isinstance(band, int | np.integer) else 0].upper()]
    cube = Cube.described_by(table, hdus, unit, chosen, len(planes))
    if len(chosen) > 1 and band is EVERY and cube.axis is None:
        raise ValueError(f"it has the columns {', '.join(names)}: choose with column or band")
    if not is_one and len({str(units[name.upper()]) for name in chosen}) > 1:
        raise ValueError("its columns are in different units, so they cannot be summed")
    content = cube.choose(planes, band)
    values, size = content.values, planes.shape[1]

    nside = _nside(header, bands, plane) or (0 if index else nside_of(size))
    if not nside:
        raise ValueError(f"it has no NSIDE, and its {size} pixels do not give one")
    bins = stated.bins(header, nside)
    if scheme == "SPARSE":  # only pixels with a value are listed, and the region's others are zero
        listed = np.atleast_2d(values).any(axis=0)
        whole = _spread(values[..., listed], np.asarray(pixels)[listed], bins, 0.0)
        values = np.where(_region(header, bins, exact=False), whole, np.nan)
    elif pixels is not None:
        if scheme == "LOCAL":
            pixels = _from_local(pixels, _region(header, bins, exact=True))
        values = _spread(values, pixels, bins, np.nan)
    if values.shape[-1] != bins.n_bins:
        raise ValueError(f"it has {size} pixels, but NSIDE = {nside} has {bins.n_bins}")
    return content._replace(values=values, bins=bins)


def _bands(table: Hdu, hdus: fits.HDUList) -> Hdu | None:
    """The table that describes each plane, if there is one."""
    names = table.header.get("BANDSHDU"), "BANDS", "EBOUNDS", "ENERGIES"
    return next((hdus[n] for n in names if n and n in hdus and is_table(hdus[n])), None)


def _nside(header: fits.Header, bands: Hdu | None, plane: Planes) -> int:
    """A plane's own NSIDE takes the place of the header's."""
    if bands is not None and has_columns(bands, ["NSIDE"]):
        nsides = read_column(bands, "NSIDE").astype(int)
        if isinstance(plane, int | np.integer) and plane < nsides.size:
            return int(nsides[plane])
        if np.ptp(nsides):
            raise ValueError("its bands have different NSIDE, so they cannot be summed")
        return int(nsides[0])
    order = header.get("ORDER")
    return int(header.get("NSIDE", 2**order if isinstance(order, int) and order >= 0 else 0))


def _sparse_planes(
    table: Hdu, name: str, index: str, bands: Hdu | None
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels that any band lists, and each band's values there."""
    pixels, place = np.unique(read_column(table, index).astype(int), return_inverse=True)
    channel = np.zeros(place.size, int)
    if has_columns(table, ["CHANNEL"]):
        channel = read_column(table, "CHANNEL").astype(int)
    count = max(channel.max(initial=0) + 1, 0 if bands is None else len(bands.data))
    if (channel < 0).any() or np.unique(channel * pixels.size + place).size != place.size:
        raise ValueError(f"columns {index} and CHANNEL repeat a pixel, or a channel is negative")
    planes = np.zeros((count, pixels.size))
    planes[channel, place] = read_column(table, name)
    return pixels, planes


def _spread(values: np.ndarray, pixels: np.ndarray, bins: HealpixBins, fill: float) -> np.ndarray:
    if pixels.size != np.unique(pixels).size or np.any((pixels < 0) | (pixels >= bins.n_bins)):
        raise ValueError(f"its column of pixels repeats some, or exceeds NSIDE = {bins.nside}")
    whole = np.full((*values.shape[:-1], bins.n_bins), fill)
    whole[..., pixels] = values
    return whole


def _region(header: fits.Header, bins: HealpixBins, exact: bool) -> np.ndarray:
    """True for the pixels of HPX_REG. Unless ``exact``, those on a DISK_INC's rim are left out."""
    text = str(header.get("HPX_REG", header.get("HPXREGION", ""))).upper().replace(" ", "")
    if text in ("", "NONE"):
        return np.ones(bins.n_bins, bool)
    disc = _DISC.match(text)
    if disc is None or (disc[1] and exact):  # writers differ on the pixels of the other regions
        raise ValueError(
            f"its INDXSCHM needs the pixels of HPX_REG = {text}, and only a DISK fixes them: "
            "write it with INDXSCHM = EXPLICIT"
        )
    longitude, latitude, radius = map(float, disc.groups()[1:])
    return ~bins.mask_disc(radius, (longitude, latitude))


def _from_local(local: np.ndarray, region: np.ndarray) -> np.ndarray:
    """LOCAL indices count the region's pixels in order."""
    members = np.flatnonzero(region)
    if np.any((local < 0) | (local >= members.size)):
        raise ValueError(f"its LOCAL indices exceed the {members.size} pixels of HPX_REG")
    return members[local]
