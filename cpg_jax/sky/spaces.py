"""The plane and the sphere.

Points are arrays whose first axis holds (x, y) in degrees on the plane, or a unit vector on the
sphere. Offsets are in degrees towards growing x and y, or growing longitude and latitude.
"""

import numpy as np


class Plane:
    """A field small enough to be flat."""

    def embed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(x, y)).astype(float)

    def coordinates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return points[0], points[1]

    def displace(self, points: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        return np.stack([points[0] + dx, points[1] + dy])

    def offsets(self, origin: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return points[0] - origin[0], points[1] - origin[1]

    def arc(self, chord: np.ndarray) -> np.ndarray:
        """Degrees from the straight distance between embedded points."""
        return chord


class Sphere(Plane):
    """The whole sky. Offsets keep distance and bearing from their origin.

    Longitudes run from ``first`` to ``first`` + 360.
    """

    def __init__(self, first: float) -> None:
        self._first = first

    def embed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        lon, lat = np.broadcast_arrays(np.radians(x), np.radians(y))
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    def coordinates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y, z = points
        lon = np.degrees(np.arctan2(y, x))
        return lon + 360 * (lon < self._first), np.degrees(np.arctan2(z, np.sqrt(x * x + y * y)))

    def axes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unit vectors to the east and to the north."""
        lon = np.arctan2(points[1], points[0])
        east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon])
        return east, np.cross(points, east, axis=0)

    def displace(self, points: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        east, north = self.axes(points)
        distance = np.sqrt(dx * dx + dy * dy) + 1e-300
        along, across = np.cos(np.radians(distance)), np.sin(np.radians(distance)) / distance
        dx, dy = dx * across, dy * across
        return np.stack([points[i] * along + east[i] * dx + north[i] * dy for i in range(3)])

    def offsets(self, origin: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        dx, dy, dz = (
            sum(axis[i] * points[i] for i in range(3)) for axis in (*self.axes(origin), origin)
        )
        distance, bearing = np.degrees(np.arctan2(np.hypot(dx, dy), dz)), np.arctan2(dy, dx)
        return distance * np.cos(bearing), distance * np.sin(bearing)

    def arc(self, chord: np.ndarray) -> np.ndarray:
        return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1.0)))


PLANE, SPHERE, GALACTIC = Plane(), Sphere(0.0), Sphere(-180.0)
