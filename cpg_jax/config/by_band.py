"""Keys that are given as { by_band = [...] }: the config as it stands for each band."""

import copy
from collections.abc import Iterator

from ..types import Record
from .schema.components import ComponentTable
from .schema.data import DataTable
from .schema.instrument import InstrumentTable
from .schema.table import Table
from .schema.values import BY_BAND


def _listed(values: Record) -> Iterator[tuple[str, Record, str]]:
    """The whole name of each such key, its table, and the key."""
    components = values.get("components")
    tables: list[tuple[str, object, type[Table]]] = [
        ("data", values.get("data"), DataTable),
        ("instrument", values.get("instrument"), InstrumentTable),
    ]
    for name, table in components.items() if isinstance(components, dict) else ():
        tables.append((f"components.{name}", table, ComponentTable))
    for name, table, kind in tables:
        if isinstance(table, dict):
            for key in kind.keys_by_band():
                if isinstance(table.get(key), dict) and BY_BAND in table[key]:
                    yield f"{name}.{key}", table, key


def for_each_band(values: Record) -> list[Record]:
    """The config as it stands in each band; an empty list if no key is given by band."""
    lengths: dict[int, str] = {}
    for name, table, key in _listed(values):
        if len(table[key]) > 1 or not isinstance(items := table[key][BY_BAND], list) or not items:
            raise ValueError(f"{name} must be {{ by_band = [...] }} alone, with an item for each")
        lengths.setdefault(len(items), name)
    if len(lengths) > 1:
        listed = " and ".join(f"{name} has {length}" for length, name in lengths.items())
        raise ValueError(f"each by_band needs an item for each band, but {listed}")
    configs = [copy.deepcopy(values) for _ in range(sum(lengths))]
    for e, config in enumerate(configs):
        for _, table, key in _listed(config):
            table[key] = table[key][BY_BAND][e]
    return configs
