"""The base class of the config's tables, whose errors name the key."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from ...files.access import expanded
from ...guards import is_word, suggestion
from ...types import Record
from .values import FORM_TAGS, ByBand, chosen, refusal

_NEIGHBOURS = 200  # files beside a missing one, among which a near name is sought
_EXPECTED = {
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a number",
    "string_type": "text",
    "list_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
}


class Table(BaseModel):
    """A TOML table. Once read, it knows its own name and where its relative paths start."""

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, defer_build=True)

    # For a table whose keys depend on a choice: the key of that, and the keys for each choice.
    selector: ClassVar[str] = ""
    variants: ClassVar[Mapping[str, Sequence[str]]] = {}

    _name: str = ""
    _folder: Path = Path()

    @classmethod
    def read(cls, values: Record, folder: Path) -> Self:
        """Check a whole config, and raise a ``ValueError`` for its first fault."""
        try:
            table = cls.model_validate(values)
        except ValidationError as error:
            raise ValueError(_message(error.errors()[0])) from None
        _give_names(table, "", folder)
        return table

    @classmethod
    def allowed_keys(cls, values: Record) -> Sequence[str]:
        """The keys that a table with these values may have."""
        if cls.selector not in values:
            return list(cls.model_fields)
        choice = chosen(values[cls.selector], cls.variants, cls.selector)
        return [cls.selector, *cls.variants[choice]]

    @classmethod
    def keys_by_band(cls) -> list[str]:
        return [key for key, field in cls.model_fields.items() if ByBand in field.metadata]

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: object) -> object:
        if isinstance(values, dict):
            allowed = cls.allowed_keys(values)
            for key in values:
                if key not in allowed:
                    raise refusal("unknown key ", f". {suggestion(key, allowed)}", key)
        return values

    def has(self, key: str) -> bool:
        """Whether the file gives this key."""
        return key in self.model_fields_set

    def given(self, *keys: str) -> Record:
        """The values that the file gives for these keys, or for any."""
        return {key: getattr(self, key) for key in keys or type(self).model_fields if self.has(key)}

    def require(self, *keys: str) -> None:
        for key in keys:
            if not self.has(key):
                raise ValueError(f"{self.name_of(key)} is missing: add it")

    def name_of(self, key: str = "") -> str:
        """The whole name of a key, or of the table."""
        return ".".join(filter(None, [self._name, key]))

    def blame(self, key: str = "") -> AbstractContextManager[None]:
        """Name the key, or the table, in any error about its value."""
        return _blaming(self._name, self.name_of(key))

    def entry(self, key: str) -> "Entry":
        self.require(key)
        return Entry(getattr(self, key), self.name_of(key), self._folder)

    def entries(self, key: str) -> list["Entry"]:
        """Each item of a list, or a value that stands alone."""
        if not isinstance(getattr(self, key), list):
            return [self.entry(key)]
        items = enumerate(getattr(self, key), start=1)
        return [Entry(item, f"{self.name_of(key)}[{i}]", self._folder) for i, item in items]


@dataclass(frozen=True)
class Entry:
    """A value that may name a file: as a path, or as a table with ``file`` and reading options."""

    value: object
    label: str
    folder: Path

    def says(self, word: str) -> bool:
        """Whether it is this word in place of a file's name, in any letter case."""
        is_file = isinstance(self.value, str) and (self.folder / self.value).is_file()
        return self.value == word or (is_word(self.value, word) and not is_file)

    @property
    def options(self) -> Record:
        if not isinstance(table := self.value, Table):
            return {}
        given = table.given() | {key: table.entry(key).path for key in table.given("rmf")}
        return {key: value for key, value in given.items() if key != "file"}

    @property
    def is_a_file(self) -> bool:
        with suppress(OSError):
            return self.path.is_file()
        return False

    @property
    def path(self) -> Path:
        """The path of the file that this entry names, which exists."""
        if isinstance(self.value, Table):
            return self.value.entry("file").path
        text = str(self.value)
        for spelling in (text, text.replace("\\", "/")):
            if (path := self.folder / expanded(spelling)).is_file():
                return path
        if not text.strip():
            raise FileNotFoundError(f"{self.label} is empty: name a file")
        near = sorted(p.name for p in path.parent.iterdir()) if path.parent.is_dir() else []
        hint = suggestion(path.name, near[:_NEIGHBOURS])
        if not hint.startswith("Did"):
            hint = "Relative paths start from the config's folder, or from --data-dir."
        raise FileNotFoundError(f"{self.label}: no such file {path}. {hint}")


@contextmanager
def _blaming(table: str, label: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        is_named = table and table in str(error)
        raise ValueError(str(error) if is_named else f"{label}: {error}") from None


def _give_names(value: object, name: str, folder: Path) -> None:
    if isinstance(value, Table):
        value._name, value._folder = name, folder
        value = dict(value)
    if isinstance(value, dict):
        for key, item in value.items():
            _give_names(item, f"{name}.{key}" if name else key, folder)
    elif isinstance(value, list):
        for i, item in enumerate(value, start=1):
            _give_names(item, f"{name}[{i}]", folder)


def _message(error: ErrorDetails) -> str:
    """Pydantic's account of a fault, as one sentence that begins with the key."""
    context, kind = error.get("ctx", {}), error["type"]
    steps = [step for step in (*error["loc"], context.get("key", "")) if step not in FORM_TAGS]
    parts = [
        f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in steps if step != ""
    ]
    label = "".join(parts).removeprefix(".")
    if kind == "refusal":
        return f"{context['before']}{label}{context['after']}"
    if kind == "missing":
        return f"{label} is missing: add it"
    if kind in _EXPECTED:
        return f"{label} must be {_EXPECTED[kind]}, not {error['input']!r}"
    return f"{label}: {context.get('error', error['msg'])}"
