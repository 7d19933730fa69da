"""The cones that a pipeline cut its events to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .bins import Bins
from .frames import convert, is_convertible
from .spaces import SPHERE

_CORNERS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])


class Cone(NamedTuple):
    """A circle on the sky, in degrees."""

    frame: str
    x: float
    y: float
    radius: float


def corners_of(pixels: Bins) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of the pixels' corners, each of shape (pixels, 4)."""
    return pixels.space.coordinates(pixels.place(np.arange(pixels.n_bins)[:, None], *_CORNERS))


def past_cones(cones: Sequence[Cone], pixels: Bins) -> np.ndarray:
    """True for each pixel that reaches past any of them, flat. Flat bins lie in none."""
    past = np.zeros(pixels.n_bins, bool)
    for cone in cones if is_convertible(pixels.frame) else []:
        places = SPHERE.embed(*convert(*corners_of(pixels), pixels.frame, cone.frame))
        cosines = np.tensordot(SPHERE.embed(np.array(cone.x), np.array(cone.y)), places, 1)
        past |= ~(cosines >= np.cos(np.radians(min(cone.radius, 180))) - 1e-15).all(axis=1)
    return past
