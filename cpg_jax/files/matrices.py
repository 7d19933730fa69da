"""OGIP response matrices.

Gammapy's reader is not used for these: it takes channels to count from 0, as Chandra's and ROSAT's
do not, and fails on a matrix with one group to a row.
"""

from typing import NamedTuple

import numpy as np
from astropy.io import fits

from ..energy.acceptance import Matrix
from ..energy.axis import EnergyAxis
from .fits import Hdu, read_column, table_with

_MOST_CHANCE = 1.1  # a row that adds up to more has an area in it


class Channels(NamedTuple):
    numbers: np.ndarray
    energies: EnergyAxis


def read_channels(hdus: fits.HDUList) -> Channels:
    table = table_with(hdus, "E_MIN")
    numbers = read_column(table, "CHANNEL").astype(int)
    if not numbers.size or np.any(np.diff(numbers) != 1):
        raise ValueError("the channels in its EBOUNDS must count up by one")
    first, second = (read_column(table, name, "keV") for name in ("E_MIN", "E_MAX"))
    return Channels(numbers, EnergyAxis(np.minimum(first, second), np.maximum(first, second)))


def true_energies(table: Hdu) -> EnergyAxis:
    return EnergyAxis(*(read_column(table, n, "keV").ravel() for n in ("ENERG_LO", "ENERG_HI")))


def read_matrix(hdus: fits.HDUList) -> Matrix:
    table, channels = table_with(hdus, "F_CHAN"), read_channels(hdus)
    place = [name.upper() for name in table.columns.names].index("F_CHAN") + 1
    first = int(table.header.get(f"TLMIN{place}", channels.numbers[0]))
    values = np.zeros((len(table.data), channels.numbers.size), np.float32)
    rows = zip(*(table.data[name] for name in ("N_GRP", "F_CHAN", "N_CHAN", "MATRIX")), strict=True)
    for i, (n_groups, starts, sizes, entries) in enumerate(rows):
        groups = zip(np.ravel(starts)[:n_groups], np.ravel(sizes)[:n_groups], strict=True)
        filled = [int(start) - first + np.arange(int(size)) for start, size in groups]
        columns = np.concatenate([np.zeros(0, int), *filled])
        if columns.size > np.size(entries) or np.any((columns < 0) | (columns >= values.shape[1])):
            raise ValueError(f"row {i + 1} of its matrix has channels that its EBOUNDS lacks")
        values[i, columns] = np.ravel(entries)[: columns.size]
    return Matrix(true_energies(table), channels.energies, values)


def has_area(matrix: Matrix) -> bool:
    """Whether it is in cm², as an ``.rsp`` is, and not a chance."""
    return bool(matrix.values.sum(axis=1).max() > _MOST_CHANCE)
