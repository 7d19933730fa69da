"""The kinds of value that a key can take."""

import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any, TypeVar

from astropy import units
from pydantic import (
    Discriminator,
    GetCoreSchemaHandler,
    PlainValidator,
    SkipValidation,
    Tag,
    WithJsonSchema,
    WrapValidator,
)
from pydantic.fields import FieldInfo
from pydantic_core import CoreSchema, PydanticCustomError, core_schema

from ...guards import one_of
from ...types import Record

Kind = TypeVar("Kind")

# A key with several forms takes the one that its value looks like, so that an error is about that
# form alone. Pydantic puts these tags in an error's location, where no key of a user's can be one.
FORM_TAGS = "\0table", "\0list", "\0text", "\0other", "\0other table"
_TABLE, _LIST, _TEXT, _OTHER = FORM_TAGS[:4]
_TAG_OF_TYPE: dict[type, str] = {dict: _TABLE, list: _LIST, str: _TEXT}
AS_TABLE, AS_LIST, AS_TEXT, OTHERWISE, AS_OTHER_TABLE = map(Tag, FORM_TAGS)


def by_form(*forms: Tag) -> Discriminator:
    """Choose among these forms of a value, and ``OTHERWISE``."""
    tags = {form.tag for form in forms}

    def form_of(value: object) -> str:
        tag = _TAG_OF_TYPE.get(type(value), _OTHER)
        return tag if tag in tags else _OTHER

    return Discriminator(form_of)


def about(description: str) -> FieldInfo:
    """What the reference page and the JSON schema say of a key, in Markdown."""
    return FieldInfo(description=description)


def refusal(before: str, after: str, key: str = "") -> PydanticCustomError:
    """An error whose message has the key's whole name between ``before`` and ``after``.

    ``key`` is for an error about one key of the table that is being checked.
    """
    return PydanticCustomError("refusal", "refused", {"before": before, "after": after, "key": key})


def chosen(value: object, choices: Iterable[str], key: str = "") -> str:
    """The one of ``choices`` that ``value`` is, in any letter case."""
    if not isinstance(value, str):
        raise refusal("", f" must be text, not {value!r}", key)
    try:
        return one_of("", value, choices)
    except ValueError as error:
        raise refusal("", str(error), key) from None


def in_any_case(choices: Iterable[str]) -> Record:
    """The JSON schema of a choice. Editors complete from the list; the pattern allows capitals."""
    choices = list(choices)
    words = ("".join(f"[{c}{c.upper()}]" if c.isalpha() else c for c in word) for word in choices)
    return {"anyOf": [{"enum": choices}, {"type": "string", "pattern": f"^({'|'.join(words)})$"}]}


BY_BAND = "by_band"


class ByBand:
    """Marks a key whose value may be ``{ by_band = [...] }``, with one for each band."""


class Choice:
    """Marks text that must be one of some words, in any letter case."""

    def __init__(self, choices: Iterable[str]) -> None:
        self.choices = tuple(choices)

    def __get_pydantic_core_schema__(
        self, source: type, handler: GetCoreSchemaHandler
    ) -> CoreSchema:
        return core_schema.no_info_plain_validator_function(lambda v: chosen(v, self.choices))

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: object) -> Record:
        return in_any_case(self.choices)


def _as_written(value: object, check: Callable[[object], object]) -> object:
    check(value)
    return value


def is_a_quantity(text: str) -> bool:
    """Whether it is like "200 ks", and not like "2024 map.fits" or a column's name."""
    return re.fullmatch(r"[\d.]+(e[-+]?\d+)?[^.\\]*", text) is not None


def parse_quantity(value: object) -> object:
    """A number, text with a unit such as "12 arcmin", or a list of either."""
    if isinstance(value, list):
        return [parse_quantity(item) for item in value]
    if isinstance(value, bool | dict):
        raise ValueError(f"{value!r} is not a number")
    try:
        return units.Quantity(value) if isinstance(value, str) else value
    except TypeError as error:
        raise ValueError(str(error)) from None


_SCALARS = ["number", "string"]

Number = Annotated[float, WrapValidator(_as_written)]  # a whole number stays one
Amount = Annotated[
    Any,  # a number, a quantity, or a list of them
    PlainValidator(parse_quantity),
    WithJsonSchema({"type": [*_SCALARS, "array"], "items": {"type": [*_SCALARS, "array"]}}),
]
# For a value that the function which takes it checks, as it does when called from Python.
PassedOn = Annotated[Kind, SkipValidation]
