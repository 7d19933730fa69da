"""A table's place on the sky."""

from collections.abc import Callable
from typing import TypeVar

from ..sky.frames import sky_coord
from ..sky.units import position
from .schema.masks import Centered

Found = TypeVar("Found")


def at_center(table: Centered, function: Callable[..., Found]) -> Found:
    """``function`` of the table's keys, with its ``center`` in its ``frame``, if it has one."""
    arguments = table.given()
    with table.blame():
        if frame := arguments.pop("frame", None):
            center = position("center", arguments.get("center", (0.0, 0.0)), frame)
            arguments["center"] = sky_coord(*center, frame)
        return function(**arguments)
