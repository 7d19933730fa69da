"""Photons that are listed twice, as they are where the tiles of a survey overlap."""

import numpy as np
from scipy.spatial import KDTree

from .fits import Hdu, has_columns, read_column

_TIMES, _ENERGIES = ("TIME", "MJD"), ("PI", "PHA", "ENERGY", "E", "LOG10_E", "SIGNAL")
_SAME_PLACE = 4 / 3600  # degrees: two tiles may round one position to different sky pixels
_EXACT = 1e-9  # relative, or in degrees
_EACH_FRAME = 1000  # events: times that more share, on average, tell nothing
_DISTINCT = 0.99  # of a list's rows: marks that tell fewer of them apart identify no photon


class Photons:
    """The photons that have been counted, each known by its time, its energy and its place.

    Attributes:
        n_repeats: how many rows were a photon that had been met before.
    """

    def __init__(self) -> None:
        self.n_repeats = 0
        self._marks: dict[tuple[str, ...], list[np.ndarray]] = {}

    def first_met(self, table: Hdu, rows: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The ``rows`` whose photons are new, given their positions in degrees."""
        time, energy = (
            [n for n in kind if _has_numbers(table, n)][:1] for kind in (_TIMES, _ENERGIES)
        )
        names = (*time, *energy)
        columns = [np.nan_to_num(read_column(table, name)[rows]) for name in names]
        # With an energy, a time need only tell frames apart. Without one, it must tell events.
        fewest = rows.size / _EACH_FRAME + 1 if energy else _DISTINCT * rows.size
        is_timed = bool(time) and np.unique(columns[0]).size > fewest
        places = np.array([x * np.cos(np.radians(y)), y] if is_timed else [x, y])
        places /= _SAME_PLACE if is_timed else _EXACT
        marks = np.column_stack([*(column / _EXACT for column in columns), *places])
        is_new = np.zeros(rows.size, bool)
        is_new[_distinct(marks)] = True
        if not is_timed:
            if is_new.sum() < _DISTINCT * rows.size:
                return rows
            is_new[:] = True  # within one list, such rows may be alike by chance
        for earlier in self._marks.setdefault(names, []):
            suspects = np.flatnonzero(is_new & np.isin(marks[:, 0], earlier[:, 0]))
            tree = KDTree(earlier[np.isin(earlier[:, 0], marks[suspects, 0])])
            is_new[suspects] = np.isinf(tree.query(marks[suspects], distance_upper_bound=1)[0])
        self._marks[names].append(marks[is_new])
        self.n_repeats += rows.size - int(is_new.sum())
        return rows[is_new]


def _has_numbers(table: Hdu, name: str) -> bool:
    if not has_columns(table, [name]) or getattr(table, "faults", {}).get(name):
        return False
    return table.data[name].ndim == 1 and table.data[name].dtype.kind in "iuf"


def _distinct(marks: np.ndarray) -> np.ndarray:
    """The first of each set of equal rows."""
    order = np.lexsort(marks.T)
    return order[np.diff(marks[order], axis=0, prepend=np.nan).any(axis=1)]
