"""Exposures: maps and cubes on any grid, and live times."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

from ..energy.band import Averaged, Band
from ..energy.cubes import MapCube
from ..guards import check_not_summed, non_negative
from ..instrument.areas import MANY_POINTINGS, SAME_POINTING, Livetime
from ..sky.bins import Bins
from ..sky.gammapy import is_gammapy_map
from ..sky.maps import SkyMap, bins_of
from ..sky.noise import without_negative_noise
from ..sky.regrid import COVERED, covering, is_smooth, regridded_in_part
from ..types import Numbers
from .access import PathLike
from .channels import SURVEYS, mission_of
from .events import event_table
from .fits import has_columns, is_table, keyword, read_column
from .gadf import pointing_of
from .maps import MapSource, as_map, read_planes
from .planes import Content
from .tables import each_once, open_tables

UPTIME_COLUMNS = ["MJD_start", "MJD_stop"]
_LEAST_CUBE = 0.1  # cm² s: a cube with no unit that is all below this is an intensity
_SAME_BAND = 0.01  # relative, in energy
_MOST_OVERLAP = 0.6  # of the pixels that either of two tiles exposes
_SAME_TIME = 0.02  # relative: tiles of one survey agree to this in most of their overlap


def read_exposure(
    path: MapSource | Sequence[PathLike],
    like: Bins | SkyMap | None = None,
    band: Band | None = None,
    mask: Numbers | None = None,
    **options: Any,
) -> SkyMap:
    """An instrument's ``exposure``, from a map or a cube on any grid and in any frame.

    Args:
        path: a file or a Gammapy ``Map``. A list of files is added up, as the observations of a
            mosaic are, and each need cover only its own part. Tiles of one survey, which have the
            same uneven values where they overlap, count once there.
        like: the bins, or a map on them, that it is brought to. It must cover them.
        band: for a cube, which is averaged over this band's spectrum.
        mask: true for the pixels that it need not cover.
        options: ``hdu``, ``column``, ``order``, ``frame`` and ``unit``, as for ``read_map``.
    """
    pixels = None if like is None else bins_of(like).as_pixels[0]
    sources: Sequence[MapSource] = [path] if is_gammapy_map(path) else each_once(path)
    contents = [read_planes(source, pixels, **options) for source in sources]
    pixels = pixels or contents[0].bins
    if pixels is None:
        raise ValueError(f"{contents[0].name} does not say where it lies on the sky: give like")
    return exposure_of(contents, pixels, band, mask)


def exposure_of(
    contents: list[Content],
    pixels: Bins,
    band: Band | None,
    mask: Numbers | None,
    are_tiles: bool = False,
) -> SkyMap:
    """``are_tiles`` says that the events show some of them to be tiles of one observation."""
    stacks, covers = map(list, zip(*(_on(pixels, content) for content in contents), strict=True))
    name = ", ".join(content.name for content in contents)
    if len({str(content.unit) for content in contents}) > 1:
        raise ValueError(f"{name} are in different units, so they cannot be added")
    stated = [c.axis.ends for c in contents if c.axis is not None and len(c.values) == 1]
    if stated and not np.allclose(stated, stated[0], _SAME_BAND, 0):
        raise ValueError(
            f"{name} are for different energies, so they cannot be added: give each band its own "
            "(exposure.by_band in a config)"
        )
    known = np.where(np.sum(covers, axis=0) >= COVERED, 1.0, np.nan)
    if len(stacks) == 1:
        stacks = [covering(stacks[0] * known, pixels, mask, name)]
    else:  # each is zero where it has no value
        covering(known[None], pixels, mask, name)
        stacks = [np.nan_to_num(stack) for stack in stacks]
        covers = _without_repeats([stack.sum(axis=0) for stack in stacks], covers, are_tiles, name)
        stacks = [stack * cover for stack, cover in zip(stacks, covers, strict=True)]
    parts: list[MapCube | SkyMap] = []
    for stack, content in zip(stacks, contents, strict=True):
        stack = non_negative(
            content.name, [without_negative_noise(plane) for plane in stack], "pixel"
        )
        if len(stack) > 1 and content.axis is not None:
            parts.append(MapCube(stack, content.axis, pixels, content.unit, content.name))
        else:
            parts.append(as_map(content._replace(values=stack[0], bins=pixels)))
            check_not_summed("exposure", parts[-1])
    return _total(parts, name, band)


def _without_repeats(
    maps: list[np.ndarray], covers: list[np.ndarray], are_tiles: bool, name: str
) -> list[np.ndarray]:
    """The share of each pixel for which each map counts: none, where it repeats an earlier one."""
    exposed = [(cover >= COVERED) & (one > 0) for one, cover in zip(maps, covers, strict=True)]
    shares, is_repeated, overlap = list(covers), False, False
    for first, second in itertools.combinations(range(len(maps)), 2):
        if not (both := exposed[first] & exposed[second]).any():
            continue
        a, b, overlap = maps[first][both], maps[second][both], True
        is_alike = np.quantile(abs(a / b - 1), 0.9) < _SAME_TIME
        # Even maps may be of two equal observations, and so may maps of one field by two cameras.
        is_telling = np.std(a / b) < np.std(a) / np.mean(a) / 5 > _SAME_TIME / 10
        is_telling &= abs(np.median(a / b) - 1) < _SAME_TIME / 10
        are_apart = both.sum() < _MOST_OVERLAP * np.sum(exposed[first] | exposed[second])
        if is_alike and (are_tiles or (is_telling and are_apart)):
            left = 1 - shares[first] * (maps[first] > 0)
            shares[second], is_repeated = np.minimum(shares[second], left), True
    if are_tiles and overlap and not is_repeated:
        raise ValueError(
            f"the event lists share photons, and {name} differ where they overlap, so they can "
            "be neither added nor taken once: give one exposure map of the whole region"
        )
    return shares


def _on(pixels: Bins, content: Content) -> tuple[np.ndarray, np.ndarray]:
    """A file's planes on the pixels, and the share of each pixel that they cover."""
    planes = content.values
    if len(planes) > 1 and content.axis is None:
        raise ValueError(
            f"{content.name} has {len(planes)} planes, and does not say their energies: choose one "
            "with band, in read_map or beside the file in a config"
        )
    if len(planes) > 1 and content.unit is None and np.nanmax(planes) < _LEAST_CUBE:
        raise ValueError(f"{content.name} is at most {np.nanmax(planes):.2g}: it is no exposure")
    if content.bins is None:
        planes = np.array([pixels.shaped(content.name, plane) for plane in planes])
    own = content.bins or pixels
    smooth = len(planes) > 1 or is_smooth(planes, own, pixels)
    return regridded_in_part(planes, own, pixels, False, smooth, content.name)


def _total(parts: list[MapCube | SkyMap], name: str, band: Band | None) -> SkyMap:
    maps = []
    for part in parts:
        try:
            maps.append(part.as_exposure(band) if isinstance(part, MapCube) else part)
        except ValueError as error:
            raise ValueError(f"{part.name}: {error}") from None
    if len({found.is_vignetted for found in maps} - {None}) > 1:
        raise ValueError(
            f"only some of {name} have the vignetting in them, so they cannot be added"
        )
    total = maps[0].with_values(np.sum([found.values for found in maps], axis=0))
    total.name = name
    if not total.values.any():
        raise ValueError(f"{name} is zero everywhere")
    for averaged in (found.averaged for found in maps if isinstance(found.averaged, Averaged)):
        total.averaged = replace(averaged, again=partial(_total, parts, name))
    return total


def read_livetime(path: PathLike | Sequence[PathLike]) -> Livetime:
    """Seconds of observation, added up over one file or a list.

    Each is a pointed telescope's event list, with LIVETIME or EXPOSURE in its header; or a table of
    good runs with MJD_start and MJD_stop, as IceCube's are.

    Args:
        path: a FITS or text table, or a list of them.
    """
    seconds, centers = 0.0, []
    for one in each_once(path):
        with open_tables(one) as hdus:
            seconds += livetime_in(hdus)
            centers += [] if (center := pointing_of(hdus)) is None else [center]
    spread = max((centers[0].separation(center).deg for center in centers), default=0.0)
    return Livetime(float(seconds), next(iter(centers), None), spread)


def common_pointing(runs: Sequence[PathLike]) -> SkyCoord | None:
    """Where some event lists say that the telescope pointed, if they do."""
    centers = []
    for run in runs:
        with open_tables(run) as hdus:
            centers += [] if (center := pointing_of(hdus)) is None else [center]
    if any(centers[0].separation(center).deg > SAME_POINTING for center in centers):
        raise ValueError(MANY_POINTINGS)
    return next(iter(centers), None)


def livetime_in(hdus: fits.HDUList) -> float:
    for table in (hdu for hdu in hdus if is_table(hdu) and has_columns(hdu, UPTIME_COLUMNS)):
        start, stop = (read_column(table, name, "s", "d") for name in UPTIME_COLUMNS)
        return float(non_negative("the length of each run", stop - start, "row").sum())
    table = event_table(hdus)
    if (mission := mission_of(table, hdus)) in SURVEYS:
        raise ValueError(f"{mission} scans the sky, so its live time is no exposure: give a map")
    stated = keyword("LIVETIME", table, hdus) or keyword("EXPOSURE", table, hdus)
    if not stated or not float(stated) > 0:
        raise ValueError(
            "it has no LIVETIME or EXPOSURE, nor columns MJD_start and MJD_stop, but "
            + ", ".join(table.columns.names[:20])
        )
    return float(stated)
