"""Counts in bands of energy: a cube, or an image for each band."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.io import fits

from ..energy.band import SAME_ENERGY, Band
from ..energy.bands import Bands, labels
from ..guards import instance_of
from ..sky.bins import Bins
from ..sky.gammapy import is_gammapy_map
from ..sky.healpix import HealpixBins
from ..sky.maps import SkyMap, bins_of
from ..types import Numbers
from .access import PathLike, writing
from .maps import MapSource, as_map, healpix_table, image_hdu, on_bins, read_map, read_planes
from .tables import each_once


def read_cube(
    path: MapSource | Sequence[MapSource],
    bands: Bands,
    like: Bins | SkyMap | None = None,
    **options: Any,
) -> list[SkyMap]:
    """A map of counts, observed or expected, for each band. A ``Model`` takes the list as it is.

    Args:
        path: a cube, as a file or a Gammapy ``Map``, whose planes are added up within each band; or
            a list with an image for each band. A cube that does not say its energies must have a
            plane for each band.
        bands: the ``Bands`` that are wanted.
        like: as for ``read_map``.
        **options: those of ``read_map``, but for ``band``.

    Example:
        >>> stored = cpg.Bands(["1 keV", "2 keV", "4 keV", "8 keV"], 2)
        >>> cpg.write_cube("cube.fits", np.ones((3, 2, 2)), cpg.FlatBins(2, 1.0), stored)
        >>> soft, hard = cpg.read_cube("cube.fits", cpg.Bands(["1 keV", "2 keV", "8 keV"], 2))
        >>> print(soft.values.sum(), hard.values.sum())
        4.0 8.0
    """
    instance_of("bands", bands, Bands)
    if "band" in options:
        raise ValueError("the bands choose a cube's planes: leave band out")
    bins = like.bins if isinstance(like, SkyMap) else None if like is None else bins_of(like)
    if isinstance(path, list | tuple):
        if len(path) != len(bands):
            raise ValueError(f"there are {len(bands)} bands and {len(path)} images")
        if files := [one for one in path if not is_gammapy_map(one)]:
            each_once(files)
        maps = []
        for one, band in zip(path, bands, strict=True):
            maps.append(image_in(one, band, bins, **options))
            bins = bins or maps[-1].bins
        return maps
    content = on_bins(read_planes(path, bins, **options), bins)
    is_in_order = content.axis is None and len(content.values) == len(bands)
    if not is_in_order and (content.axis is None or len(content.values) < len(bands)):
        has = content.axis or f"{len(content.values)} plane(s) and no energies"
        raise ValueError(
            f"{content.name} has {has}, and there are {len(bands)} bands: give a cube, or an image "
            "for each band"
        )
    try:
        chosen = range(len(bands)) if is_in_order else bands
        return [as_map(content.cube.choose(content.values, e, content.bins)) for e in chosen]
    except ValueError as error:
        raise ValueError(f"{content.name}: {error}") from None


def image_in(source: MapSource, own: Band, like: Bins | None, **options: Any) -> SkyMap:
    """One band's map, which must not say that it is of another."""
    options.setdefault("band", own)
    found = read_map(source, like, **options)
    if found.energies and not np.allclose(found.energies, own.ends, SAME_ENERGY, 0):
        theirs, ours = labels(np.array([found.energies, own.ends]))
        raise ValueError(f"{found.name} is for {theirs}, and its band is {ours}")
    return found


def write_cube(
    path: PathLike, values: Numbers, bins: Bins, bands: Bands, overwrite: bool = False
) -> None:
    """Write a map for each band as FITS, with its geometry and energies, for ``read_cube``.

    Args:
        path: the file to write.
        values: a map for each band, along the first axis.
        bins: on which the maps lie.
        bands: the ``Bands`` that they are for.
        overwrite: whether to replace a file that is there already.
    """
    planes = list(values) if np.iterable(values) else []
    if len(planes) != len(bands):
        raise ValueError(f"values must have the {len(bands)} bands on its first axis")
    for plane in planes:
        bins.require_same("values", plane)
    cube = np.array([bins.shaped("a plane of values", np.asarray(plane)) for plane in planes])
    ends = zip(("E_MIN", "E_MAX"), bands.ends.T, strict=True)
    columns = [fits.Column(name, "D", "keV", array=energies) for name, energies in ends]
    if isinstance(bins, HealpixBins):
        named = {f"CHANNEL{e}": plane for e, plane in enumerate(cube, start=1)}
        hdus = [fits.PrimaryHDU(), healpix_table(named, bins, None)]
    else:
        hdus = [image_hdu(cube, bins, None)]
    hdus.append(fits.BinTableHDU.from_columns(columns, name="EBOUNDS"))
    with writing(path, overwrite) as temporary:
        fits.HDUList(hdus).writeto(temporary)
