"""The declared keys as a JSON schema, for editors, and as a page of the manual."""

import inspect
import json
import typing
from collections.abc import Iterator

from pydantic.fields import FieldInfo
from pydantic.json_schema import GenerateJsonSchema
from pydantic_core import core_schema

from ...types import Record
from .root import ConfigFile
from .table import Table
from .values import BY_BAND, ByBand, Choice, in_any_case

_HEAD = """<!-- Written by `cpg schema --markdown`: edit cpg_jax/config/schema. -->

# Config keys

Every key of a [config](config.md). An angle is in degrees, or is text such as `"1.5 arcmin"`.
"""


class _ForToml(GenerateJsonSchema):
    """TOML has no null: an optional key is simply left out."""

    def nullable_schema(self, schema: core_schema.NullableSchema) -> Record:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> Record:
        if schema.get("default") is None:
            return self.generate_inner(schema["schema"])
        return super().default_schema(schema)


def json_schema() -> Record:
    """Of keys and their types. Limits and files are checked only when a config is read."""
    schema = ConfigFile.model_json_schema(schema_generator=_ForToml)
    for table in _tables():
        properties = schema["$defs"].get(table.__name__, schema)["properties"]
        for key in table.keys_by_band():
            each = {"type": "array", "items": properties[key]}
            listed = {"properties": {BY_BAND: each}, "additionalProperties": False}
            either = [properties[key], {"type": "object", "required": [BY_BAND], **listed}]
            properties[key] = {"description": properties[key]["description"], "anyOf": either}
        if table.selector:
            schema["$defs"][table.__name__]["allOf"] = [
                {
                    "if": {
                        "properties": {table.selector: in_any_case([choice])},
                        "required": [table.selector],
                    },
                    "then": {"propertyNames": {"enum": [table.selector, *keys]}},
                }
                for choice, keys in table.variants.items()
            ]
    return {"$schema": _ForToml.schema_dialect, **schema}


def _parts(annotation: object) -> Iterator[object]:
    """A type, and every type and marker inside it."""
    yield annotation
    for inner in typing.get_args(annotation):
        yield from _parts(inner)


def _tables_in(field: FieldInfo) -> list[type[Table]]:
    kinds = (part for part in _parts(field.annotation) if isinstance(part, type))
    return list(dict.fromkeys(kind for kind in kinds if issubclass(kind, Table)))


def _tables(table: type[Table] = ConfigFile) -> list[type[Table]]:
    """Every kind of table, once, in the order in which a reader meets them."""
    inner = [kind for field in table.model_fields.values() for kind in _tables_in(field)]
    deeper = (one for kind in inner if kind is not table for one in _tables(kind))
    return list(dict.fromkeys([table, *deeper]))


def _title(table: type[Table]) -> str:
    return table.model_config.get("title") or table.__name__


def _row(key: str, field: FieldInfo) -> str:
    markers = [*field.metadata, *_parts(field.annotation)]
    choices = [word for marker in markers if isinstance(marker, Choice) for word in marker.choices]
    meaning = [field.description or ""]
    if choices:
        meaning.append("One of " + ", ".join(f'`"{word}"`' for word in choices) + ".")
    if ByBand in field.metadata:
        meaning.append("It may be given [by band](bands.md#in-a-config).")
    if titles := [_title(table) for table in _tables_in(field)]:
        links = (f"[{title}](#{title.lower().replace(' ', '-')})" for title in titles)
        meaning.append(f"Keys: {' or '.join(links)}.")
    default = "required" if field.is_required() else ""
    if isinstance(field.default, str | int | float | list):
        default = f"`{json.dumps(field.default)}`"
    return f"| `{key}` | {default} | {' '.join(meaning)} |"


def markdown() -> str:
    """The text of docs/config_keys.md."""
    lines = [_HEAD]
    for table in _tables():
        lines += [f"## {_title(table)}", "", inspect.getdoc(table) or "", ""]
        lines += ["| Key | Default | |", "|---|---|---|"]
        lines += [_row(key, field) for key, field in table.model_fields.items()]
        if table.selector:
            lines += ["", f"| `{table.selector}` | Its other keys |", "|---|---|"]
            for choice, keys in table.variants.items():
                lines.append(
                    f'| `"{choice}"` | {", ".join(f"`{key}`" for key in keys) or "None"} |'
                )
        lines.append("")
    return "\n".join(lines)
