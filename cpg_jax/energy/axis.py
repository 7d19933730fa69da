"""The energies of a cube's planes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .band import SAME_ENERGY, require_cover, shown

_MOST_LISTED = 40  # edges in a message


@dataclass(frozen=True, eq=False)
class EnergyAxis:
    """Each plane's ``low`` and ``high`` energy, which are equal for values *at* energies."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of_edges(cls, edges: np.ndarray) -> Self:
        return cls(edges[:-1], edges[1:])

    def __len__(self) -> int:
        return len(self.low)

    def __str__(self) -> str:
        low, high = shown(self.low.min(), self.high.max())
        return f"{len(self)} {'energies' if self.is_sampled else 'bands'} from {low} to {high}"

    @property
    def is_sampled(self) -> bool:
        return bool(np.array_equal(self.low, self.high))

    @property
    def middles(self) -> np.ndarray:
        return np.sqrt(self.low * self.high)

    @property
    def edges(self) -> np.ndarray:
        return np.unique([self.low, self.high])

    @property
    def ends(self) -> tuple[float, float]:
        """What it covers. Values at energies may be those of bands' middles, so they reach on for
        half a step."""
        edges = self.edges[self.edges > 0]
        if self.is_sampled and edges.size > 1:
            return edges[0] ** 1.5 / edges[1] ** 0.5, edges[-1] ** 1.5 / edges[-2] ** 0.5
        return edges[0], edges[-1]

    def require(self, ends: tuple[float, float], what: str = "it") -> None:
        """Refuse a band that these energies do not cover."""
        low, high = self.ends
        if ends[0] < low * (1 - SAME_ENERGY) or ends[1] > high * (1 + SAME_ENERGY):
            require_cover(what, self.low.min(), self.high.max(), ends)
        if not self.is_sampled:
            widths = self.high.clip(*ends) - self.low.clip(*ends)
            if abs((cover := widths.sum() / (ends[1] - ends[0])) - 1) > 0.01:
                raise ValueError(f"its energies cover the band {cover:.3g} times, and not once")

    def planes_in(self, ends: tuple[float, float]) -> np.ndarray:
        """The planes that make up a band. One that cuts a plane is refused."""
        low, high = ends[0] * (1 - SAME_ENERGY), ends[1] * (1 + SAME_ENERGY)
        inside = np.flatnonzero((self.low >= low) & (self.high <= high))
        if not (span := self.span(inside)) or not np.allclose(span, ends, SAME_ENERGY, 0):
            raise ValueError(
                "a band of {} to {} is not made of whole planes, and counts are never "
                "interpolated. The edges are {}".format(*shown(*ends), self.listed_edges())
            )
        return inside

    def span(self, planes: np.ndarray) -> tuple[float, float] | None:
        """The ends of some planes, if they make one band with no gap or overlap."""
        low, high = np.sort(self.low[planes]), np.sort(self.high[planes])
        if self.is_sampled or not low.size or not np.allclose(low[1:], high[:-1], SAME_ENERGY, 0):
            return None
        return float(low[0]), float(high[-1])

    def listed_edges(self) -> str:
        edges = list(dict.fromkeys(shown(*self.edges[self.edges > 0])))
        if len(edges) > _MOST_LISTED:
            edges[_MOST_LISTED // 2 : -_MOST_LISTED // 2] = ["…"]
        return ", ".join(edges)

    def shares(self, ends: tuple[float, float]) -> np.ndarray:
        """How much of each plane's width is in a band."""
        widths = np.maximum(self.high - self.low, 1e-300)
        return (self.high.clip(*ends) - self.low.clip(*ends)) / widths


def axis_of_gammapy(axis: object) -> EnergyAxis:
    """Our axis for a Gammapy ``MapAxis`` of energy."""
    kind, edges, centres = (getattr(axis, name) for name in ("node_type", "edges", "center"))
    if kind == "edges":
        return EnergyAxis.of_edges(edges.to_value("keV"))
    return EnergyAxis(centres.to_value("keV"), centres.to_value("keV"))
