"""From a TOML file to its checked tables."""

import contextlib
import copy
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..files.access import PathLike, check_version, expanded, read_text, reading
from ..types import Record
from .schema.components import ComponentTable
from .schema.data import DataTable
from .schema.instrument import InstrumentTable
from .schema.root import FORMAT_VERSION, ConfigFile
from .schema.table import Entry, Table
from .schema.values import BY_BAND

_DEEPEST = 32  # levels of tables and lists; the keys that exist need about six


def _parse(text: str) -> Record:
    if (place := text.find("\ufffd")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise ValueError(f"line {line} is not UTF-8 or UTF-16 text: save it as UTF-8")
    too_deep = ValueError(f"its tables or lists are nested more than {_DEEPEST} deep")
    try:
        values = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    level: list[dict[str, object] | list[object]] = [values]
    for _ in range(_DEEPEST + 1):
        inner = (part.values() if isinstance(part, dict) else part for part in level)
        level = [item for part in inner for item in part if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return values


class Source(NamedTuple):
    """A config's tables, and all that its instrument depends on, for the cache of responses.

    ``by_band`` has the tables for each band, if any key is given so; ``tables`` is then the first.
    """

    tables: ConfigFile
    by_band: list[ConfigFile]
    instrument_inputs: list[object]
    has_exposure_by_band: bool


def read_source(path: PathLike, folder: PathLike | None) -> Source:
    """``folder`` is where relative paths start, if not beside the file."""
    with reading(path) as path:
        values = _parse(read_text(path))
    folder = expanded(folder or path.parent)
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    if type(version := values.get("format")) is int:  # first, as a later version has other keys
        check_version(version, FORMAT_VERSION, "config")
    by_band = [ConfigFile.read(one, folder) for one in for_each_band(values)]
    tables = by_band[0] if by_band else ConfigFile.read(values, folder)
    if by_band and not tables.band.has("edges"):
        raise ValueError("a key is given by_band, and band.edges is missing: add it")
    instrument = values.get("instrument", {})
    others = [values.get("band"), values.get("data", {}).get("dataset")]
    inputs = [instrument, others, *_files_in([instrument, others], folder)]
    exposure = instrument.get("exposure")
    return Source(tables, by_band, inputs, isinstance(exposure, dict) and BY_BAND in exposure)


def _files_in(value: object, folder: Path) -> Iterator[Path]:
    """Every existing file that a value names, at any depth."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _files_in(item, folder)
    elif isinstance(value, str):
        with contextlib.suppress(OSError):
            yield Entry(value, "", folder).path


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
