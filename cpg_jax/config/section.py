"""Reading a TOML table strictly, with errors that name the key."""

import tomllib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from astropy import units

from .._checks import is_word, one_of, suggestion
from ..files.access import PathLike, expanded, read_text, reading
from ..sky.frames import CHOICES, sky_coord
from ..sky.units import position

REQUIRED: Any = object()
MAP_OPTIONS = ("hdu", "column", "band", "order", "frame")
_DEEPEST = 32  # levels of tables and lists; the keys that exist need about six
_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    list: "a list",
}


def _parse(text: str) -> dict[str, Any]:
    too_deep = ValueError(f"its tables or lists are nested more than {_DEEPEST} deep")
    try:
        values = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    level: list[Any] = [values]
    for _ in range(_DEEPEST + 1):
        inner = (part.values() if isinstance(part, dict) else part for part in level)
        level = [item for part in inner for item in part if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return values


class Section:
    """A table of the config. ``folder`` is where its relative paths start."""

    def __init__(self, values: Any, name: str, folder: Path) -> None:
        if not isinstance(values, dict):
            raise ValueError(f"{name} must be a table, not {values!r}")
        self.values, self.name, self.folder = values, name, folder

    @classmethod
    def read(cls, path: PathLike, folder: PathLike | None) -> "Section":
        with reading(path) as path:
            values = _parse(read_text(path))
        folder = expanded(folder or path.parent)
        if not folder.is_dir():
            raise FileNotFoundError(f"{folder}: no such folder")
        return cls(values, "", folder)

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def label(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def allow(self, keys: Iterable[str]) -> "Section":
        keys = list(keys)
        for key in self.values:
            if key not in keys:
                raise ValueError(f"unknown key {self.label(key)}. {suggestion(key, keys)}")
        return self

    def get(self, key: str, kind: Any = None, default: Any = REQUIRED) -> Any:
        if key not in self.values:
            if default is REQUIRED:
                raise ValueError(f"{self.label(key)} is missing: add it")
            return default
        value = self.values[key]
        if kind is not None and type(value) is not kind and (kind, type(value)) != (float, int):
            raise ValueError(f"{self.label(key)} must be {_KINDS[kind]}, not {value!r}")
        return value

    def choice(self, key: str, choices: Iterable[str], default: Any = REQUIRED) -> Any:
        """One of ``choices``, in any letter case. The table keeps it in theirs."""
        if key in self:
            self.values[key] = one_of(self.label(key), self.get(key, str), choices)
        return self.get(key, str, default)

    def says(self, key: str, word: str) -> bool:
        """Whether a key that may name a file has this word instead, in any letter case."""
        value = self.get(key)
        return value == word or (is_word(value, word) and not (self.folder / value).is_file())

    def table(self, key: str) -> "Section":
        return Section(self.values.get(key, {}), self.label(key), self.folder)

    def each(self, key: str) -> list[tuple["Section", str]]:
        """A list's entries, each as a section and its key there."""
        entries = {f"{key}[{i}]": entry for i, entry in enumerate(self.get(key, list), start=1)}
        return [(Section(entries, self.name, self.folder), name) for name in entries]

    def quantity(self, key: str, default: Any = REQUIRED) -> Any:
        """A number, text with a unit such as "12 arcmin", or a list of either."""

        def parse(value: Any) -> Any:
            if isinstance(value, list):
                return [parse(item) for item in value]
            if isinstance(value, bool | dict):
                raise ValueError(f"{value!r} is not a number")
            return units.Quantity(value) if isinstance(value, str) else value

        value = self.get(key, default=default)
        with self.blame(key):
            return parse(value)

    def file(self, key: str, options: Iterable[str] = ()) -> tuple[Path, dict[str, Any]]:
        """An existing file, given as a path or as a table with ``file`` and reading options."""
        if isinstance(self.get(key), dict):
            table = self.table(key).allow(["file", *options])
            for option in {"column", "order", "unit", "frame"} & set(table.values):
                table.get(option, str)
            return table.file("file")[0], {k: v for k, v in table.values.items() if k != "file"}
        text = self.get(key, str)
        for spelling in (text, text.replace("\\", "/")):
            if (path := self.folder / expanded(spelling)).is_file():
                return path, {}
        near = sorted(p.name for p in path.parent.iterdir())[:200] if path.parent.is_dir() else []
        hint = suggestion(path.name, near)
        if not hint.startswith("Did"):
            hint = "Relative paths start from the config's folder, or from --data-dir."
        raise FileNotFoundError(f"{self.label(key)}: no such file {path}. {hint}")

    def files(self) -> list[Path]:
        """Every existing file that the section names, at any depth."""

        def walk(value: Any) -> list[Path]:
            if isinstance(value, dict | list):
                return sum(map(walk, value.values() if isinstance(value, dict) else value), [])
            try:
                return (
                    [Section({"": value}, "", self.folder).file("")[0]]
                    if isinstance(value, str)
                    else []
                )
            except OSError:
                return []

        return walk(self.values)

    @contextmanager
    def blame(self, key: str = "") -> Iterator[None]:
        """Name the key in any error about its value."""
        label = self.label(key) if key else self.name
        try:
            yield
        except (ValueError, TypeError) as error:
            named = self.name and self.name in str(error)
            raise ValueError(str(error) if named else f"{label}: {error}") from None

    def call(
        self,
        function: Callable[..., Any],
        required: Iterable[str],
        optional: Iterable[str] = (),
        also: Iterable[str] = (),
    ) -> Any:
        """``function`` with these keys as quantities; ``also`` are keys that the caller uses."""
        required, optional = list(required), list(optional)
        self.allow([*required, *optional, *also])
        arguments = {
            key: self.quantity(key) for key in required + [k for k in optional if k in self]
        }
        with self.blame():
            return function(**arguments)

    def call_at_center(
        self, function: Callable[..., Any], required: Iterable[str], optional: Iterable[str] = ()
    ) -> Any:
        """``call`` with an optional ``center``, in the bins' frame or else in ``frame``."""

        def in_frame(**arguments: Any) -> Any:
            if "frame" in self:
                frame = self.choice("frame", CHOICES)
                center = position("center", arguments.get("center", (0.0, 0.0)), frame)
                arguments["center"] = sky_coord(*center, frame)
            return function(**arguments)

        return self.call(in_frame, required, ["center", *optional], also=["frame"])
