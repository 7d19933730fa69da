"""Random FITS headers, and what astropy makes of them."""

import warnings
from dataclasses import dataclass

import numpy as np
from astropy import coordinates
from astropy.io import fits
from astropy.wcs import WCS

PROJECTIONS = ["TAN", "SIN", "ARC", "ZEA", "STG", "CAR", "AIT", "MOL", "SFL"]
FORMS = ["CD", "PC", "CD and PC", "CROTA", "CDELT"]
# By our name: the axes, the keywords that state the frame, and astropy's frame.
FRAMES = {
    "galactic": (("GLON", "GLAT"), {}, coordinates.Galactic()),
    "equatorial": (("RA--", "DEC-"), {"RADESYS": "ICRS"}, coordinates.ICRS()),
    "fk4": (("RA--", "DEC-"), {"EQUINOX": 1950.0}, coordinates.FK4()),
    "fk5 J1975": (
        ("RA--", "DEC-"),
        {"RADECSYS": "FK5", "EQUINOX": 1975.0},
        coordinates.FK5(equinox="J1975"),
    ),
    "ecliptic": (("ELON", "ELAT"), {}, coordinates.BarycentricMeanEcliptic()),
}


@dataclass
class Drawn:
    header: fits.Header
    shape: tuple
    frame: str
    size: float  # roughly a pixel's side, in degrees

    @property
    def wcs(self):
        with warnings.catch_warnings(action="ignore"):
            return WCS(self.header)

    def sky(self, column, row):
        """The places of pixel coordinates that count from 0 at the first pixel's centre."""
        wcs = self.wcs
        world = wcs.all_pix2world(column, row, 0)
        frame = FRAMES[self.frame][2]
        return coordinates.SkyCoord(world[wcs.wcs.lng], world[wcs.wcs.lat], unit="deg", frame=frame)

    def areas(self, rows, columns):
        """Square degrees of the pixels with these indices, each as 32 small flat triangles."""
        fine = [np.arange(4 * a.size + 1) / 4 + a[0] - 0.5 for a in (columns, rows)]
        corners = np.moveaxis(self.sky(*np.meshgrid(*fine)).cartesian.xyz.value, 0, -1)
        diagonals = corners[1:, 1:] - corners[:-1, :-1], corners[1:, :-1] - corners[:-1, 1:]
        parts = np.linalg.norm(np.cross(*diagonals), axis=-1) / 2 * np.degrees(1.0) ** 2
        return parts.reshape(rows.size, 4, columns.size, 4).sum(axis=(1, 3))


def draw(seed, shape=(12, 18), centred=False):
    """Seeds run through every projection, form and frame; the rest is random."""
    rng = np.random.default_rng(seed)
    projection, form = PROJECTIONS[seed % 9], FORMS[seed % 5]
    frame = list(FRAMES)[(seed + seed // 5) % 5]
    axes, keywords, _ = FRAMES[frame]
    size = 10 ** rng.uniform(-4, -0.7)
    longitude = rng.choice([rng.uniform(0, 360), rng.uniform(-size, size) % 360])
    latitude = rng.choice([rng.uniform(-60, 60), rng.uniform(80, 90), -90 + 3 * size])
    scales = size * rng.choice([-1, 1], 2) * [1, rng.choice([1, rng.uniform(0.6, 1.6)])]
    turn = 0.0 if form == "CDELT" else rng.uniform(-np.pi, np.pi)
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) * scales
    unit, per_degree = [("deg", 1), ("arcmin", 60)][form != "CD and PC" and rng.random() < 0.2]

    header = fits.Header(keywords)
    order = (1, 0) if form != "CROTA" and rng.random() < 0.2 else (0, 1)  # latitude first
    for i, axis in enumerate(order, start=1):
        header[f"CTYPE{i}"], header[f"CUNIT{i}"] = f"{axes[axis]}-{projection}", unit
        header[f"CRVAL{i}"] = (longitude, latitude)[axis] * per_degree
        header[f"CRPIX{i}"] = (shape[2 - i] + 1) / 2 + rng.uniform(-1, 1) * (1 if centred else 30)
        if form in ("PC", "CROTA", "CDELT"):
            header[f"CDELT{i}"] = scales[i - 1] * per_degree
        for j in (1, 2):
            if form.startswith("CD ") or form == "CD":
                header[f"CD{i}_{j}"] = matrix[i - 1, j - 1] * per_degree
            if form == "PC":
                header[f"PC{i}_{j}"] = matrix[i - 1, j - 1] / scales[i - 1]
    if form == "CROTA":
        header["CROTA2"] = np.degrees(turn)
    drawn = Drawn(header, shape, frame, size)
    if form == "CD and PC":
        header.update(drawn.wcs.to_header())  # as after a cut-out
    return drawn
