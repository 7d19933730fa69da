"""The shapes in DS9's and CIAO's region files, and the pixels that they hold."""

import re
import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..sky.bins import Bins
from ..sky.frames import frame_name, is_convertible, turned
from ..sky.images import Grid
from ..sky.spaces import SPHERE

_NO_AREA = re.compile(r"(Text|Line)(Sky|Pixel)Region")  # annotations
_OF_STYLE = re.compile(r'DS9 (meta )?"|Found duplicate metadata|dashed lines')  # which do no harm
_JOINED = re.compile(r"^[^#\n]*\)[ \t]*[-+*&|!]+[ \t]*!?\w+[ \t]*\(.*", re.MULTILINE)
_SYSTEM = re.compile(
    r"image|physical|fk[45]|icrs|galactic|ecliptic|[jb]\d{4}|wcs\w?|linear|detector|amplifier"
)
_ON_THE_SKY = re.compile(r"\(\s*(\d+:|\d+h|[\d.]+d)")  # how CIAO marks a position as not physical
_PLAIN_SIZE = re.compile(r"[^,]*,[^,]*,\s*[\d.]+\s*[,)]")
_FRAMES = {"galactic": "galactic", "barycentricmeanecliptic": "ecliptic"}


class Shape(NamedTuple):
    """One of the regions library's. It is in physical coordinates only if this says so."""

    region: Any
    is_physical: bool

    @property
    def is_hole(self) -> bool:
        return not self.region.meta.get("include", True)

    @property
    def is_on_the_sky(self) -> bool:
        return "Sky" in type(self.region).__name__


def parse_regions(text: str) -> list[Shape]:
    """The shapes that have an area. The regions library skips what it cannot read: refuse that."""
    if joined := _JOINED.search(text):
        raise ValueError(f"{joined[0]} joins shapes, as CIAO does: put each on its own line")
    shapes = [
        Shape(region, is_physical)
        for is_physical, lines in zip((False, True), _in_ds9s_terms(text), strict=True)
        for region in _parsed("\n".join(lines))
        if not _NO_AREA.fullmatch(type(region).__name__)
    ]
    if any(type(shape.region).__name__.startswith("Point") for shape in shapes):
        raise ValueError("it has points, which have no area: make them circles")
    if not shapes:
        raise ValueError("it has no region")
    return shapes


def _in_ds9s_terms(text: str) -> tuple[list[str], list[str]]:
    """The lines that the library can read as they are; and the physical ones, as an image's.

    Until a system is named, as none is in CIAO's files, plain numbers are physical.
    """
    usual, physical, system = list[str](), ["image"], ""
    for line in text.split("\n"):
        commands, mark, style = line.partition("#")
        parts = [part.strip() for part in commands.lower().split(";") if part.strip()]
        for i, part in enumerate(parts, start=1):
            named = _SYSTEM.fullmatch(part)
            part = re.sub(r"^!", "-", part).replace("rotbox", "box")
            part += f" #{style}" if mark and i == len(parts) else ""
            if named:
                system = named[0]
                usual += [system] * (system != "physical")
            elif part.startswith("global"):
                usual.append(part)
                physical.append(part)
            elif system == "physical" or not (system or _ON_THE_SKY.search(part)):
                physical.append(part)
            elif system:
                usual.append(part)
            elif _PLAIN_SIZE.match(part) and "polygon" not in part:
                raise ValueError(f"{part} is on the sky, and its size has no unit: add ' or d")
            else:
                usual += ["icrs", part]
    return usual, physical


def _parsed(text: str) -> list[Any]:
    import regions  # slow to import

    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = regions.Regions.parse(text, format="ds9")
        except Exception as error:  # it raises many kinds
            raise ValueError(f"it cannot be read as DS9 regions ({error})") from None
    for message in (str(w.message) for w in caught if issubclass(w.category, UserWarning)):
        if not _OF_STYLE.match(message):
            raise ValueError(
                f"it has a line that cannot be read ({message.rstrip('.')}). Save it from DS9 in "
                "fk5, icrs, galactic or image coordinates"
            )
    return list(found)


class Canvas:
    """Finds the pixels of each shape at a cost that does not grow with the image."""

    def __init__(self, pixels: Bins) -> None:
        self.pixels = pixels
        self._trees: dict[str, tuple[KDTree, np.ndarray]] = {}

    def held(self, shape: Shape) -> np.ndarray:
        """The pixels whose centres it holds."""
        import regions

        if shape.is_on_the_sky:
            frame, origin = _origin(shape.region)
            drawn = _on_tangent_plane(shape.region, origin)
            box = drawn.bounding_box
            reach = np.hypot(max(-box.ixmin, box.ixmax), max(-box.iymin, box.iymax)) / 3600
            near, points = self._near(frame, origin, 2 * np.sin(np.radians(min(reach, 180)) / 2))
            x, y = _arcseconds(origin, points)
        else:
            drawn = shape.region.copy(meta=regions.RegionMeta())  # or a hole holds all but itself
            box = drawn.bounding_box
            if shape.is_physical:
                middle, reach = np.array(box.center[::-1]), np.hypot(*box.shape)
                near, (x, y) = self._near("physical", middle, reach)
            else:
                rows, columns = self._grid.shape
                y, x = np.meshgrid(
                    np.arange(max(box.iymin, 0), min(box.iymax, rows)),
                    np.arange(max(box.ixmin, 0), min(box.ixmax, columns)),
                )
                near = y * columns + x
        return near[drawn.contains(regions.PixCoord(x, y))] if near.size else near.ravel()

    def under_centres(self, shapes: list[Shape]) -> np.ndarray:
        """The pixels that hold the centres of those that are solid."""
        found, directions = [], []
        for shape in shapes:
            if "Annulus" in type(shape.region).__name__ or not hasattr(shape.region, "center"):
                continue
            if shape.is_on_the_sky:
                directions.append(_origin(shape.region))
            elif shape.is_physical:
                world = self._physical.wcs_pix2world(*shape.region.center.xy, 0)
                directions.append((self.pixels.frame, SPHERE.embed(*world)))
            else:
                column, row = (round(place) for place in shape.region.center.xy)
                rows, columns = self._grid.shape
                found += [row * columns + column] * (0 <= row < rows and 0 <= column < columns)
        for frame in {frame for frame, _ in directions}:
            points = np.transpose([point for its, point in directions if its == frame])
            found += list(self.pixels.locate_points(turned(points, frame, self.pixels.frame)))
        return np.array([pixel for pixel in found if pixel >= 0], int)

    @property
    def _grid(self) -> Grid:
        if not isinstance(self.pixels, Grid):
            raise ValueError("its regions are in image coordinates, and the bins are no image")
        return self.pixels

    @cached_property
    def _physical(self) -> Any:
        if (wcs := getattr(self.pixels, "physical", None)) is None:
            raise ValueError(
                "its regions are in physical coordinates, and the image has no LTM1_1 and LTV1 to "
                "say what those are: save them in fk5, icrs, galactic or image coordinates"
            )
        return wcs

    def _near(self, frame: str, origin: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """The pixels within a straight distance of a point, and their centres in its frame."""
        if frame not in self._trees:
            points = self._centres(frame)
            known = np.flatnonzero(np.isfinite(points[0]))
            tree = KDTree(points[:, known].T, balanced_tree=False, compact_nodes=False)
            self._trees[frame] = tree, known
        tree, known = self._trees[frame]
        near = np.array(tree.query_ball_point(origin, reach * (1 + 1e-9)), int)
        return known[near], tree.data[near].T

    def _centres(self, frame: str) -> np.ndarray:
        if frame == "physical":
            return np.array(self._physical.wcs_world2pix(*map(np.ravel, self.pixels.centers), 0))
        if not is_convertible(self.pixels.frame):
            raise ValueError(f"its regions are on the sky, and the bins are {self.pixels.frame}")
        return turned(self.pixels.center_points, self.pixels.frame, frame)


def _origin(region: Any) -> tuple[str, np.ndarray]:
    """The frame of a shape on the sky, and its centre or its first corner there."""
    place = region.center if hasattr(region, "center") else region.vertices[0]
    frame = _FRAMES.get(place.frame.name) or frame_name("RA", place.frame.name)
    return frame, _unit_vectors(place)


def _unit_vectors(place: Any) -> np.ndarray:
    return SPHERE.embed(place.data.lon.deg, place.data.lat.deg)


def _arcseconds(origin: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On a plane with north up and east to the left, which keeps distances and bearings."""
    east, north = SPHERE.offsets(origin, points)
    return -3600 * east, 3600 * north


def _on_tangent_plane(region: Any, origin: np.ndarray) -> Any:
    """The same shape in the plane of ``_arcseconds``."""
    import regions

    kind = getattr(regions, type(region).__name__.replace("Sky", "Pixel"))
    if hasattr(region, "vertices"):
        return kind(regions.PixCoord(*_arcseconds(origin, _unit_vectors(region.vertices))))
    sizes = {
        name: value.to_value("arcsec")
        for name, value in vars(region).items()
        if name.endswith(("radius", "width", "height"))
    }
    turn = {"angle": region.angle} if hasattr(region, "angle") else {}
    return kind(regions.PixCoord(0, 0), **sizes, **turn)
