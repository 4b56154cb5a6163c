"""Derives the JSON Schema of a step's arguments from its type annotations."""

import typing
from collections.abc import Mapping, Sequence
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union

Schema = dict[str, Any]

_SCALARS = {str: "string", int: "integer", float: "number", bool: "boolean", NoneType: "null"}


def of_object(fields: Mapping[str, Schema], required: Sequence[str]) -> Schema:
    return {"type": "object", "properties": dict(fields), "required": list(required)}


def of_type(hint: Any, within: tuple[Any, ...] = ()) -> Schema:
    """Raises TypeError for a type that JSON cannot arrive as."""
    if hint in (Any, object) or hint in within:
        return {}
    origin, parts = typing.get_origin(hint) or hint, typing.get_args(hint)

    def inner(part: Any) -> Schema:
        return of_type(part, (*within, hint))

    if origin is Annotated:
        schema = inner(parts[0])
        for extra in parts[1:]:
            if isinstance(extra, str):
                schema["description"] = extra
            elif isinstance(extra, dict):
                schema.update(extra)
        return schema
    if origin in (typing.Required, typing.NotRequired):
        return inner(parts[0])
    if origin is Literal:
        return {"enum": list(parts)}
    if origin in (Union, UnionType):
        return {"anyOf": [inner(part) for part in parts]}
    if origin in (list, Sequence):
        return {"type": "array", "items": inner(parts[0] if parts else Any)}
    if origin in (dict, Mapping):
        return {"type": "object", "additionalProperties": inner(parts[1] if parts else Any)}
    if typing.is_typeddict(hint):
        return _of_typed_dict(hint, (*within, hint))
    if origin in _SCALARS:
        return {"type": _SCALARS[origin]}
    # A `NewType`, or an alias made by a `type` statement.
    for attribute in ("__supertype__", "__value__"):
        if hasattr(hint, attribute):
            return inner(getattr(hint, attribute))
    name = getattr(hint, "__name__", hint)
    raise TypeError(
        f"JSON cannot arrive as {name}; use str, int, float, bool, list, dict or a TypedDict"
    )


def _of_typed_dict(record: Any, within: tuple[Any, ...]) -> Schema:
    hints = typing.get_type_hints(record, include_extras=True)
    # `__required_keys__` overlooks `NotRequired` in an annotation that is a string.
    required = [
        name
        for name, hint in hints.items()
        if name in record.__required_keys__ and typing.get_origin(hint) is not typing.NotRequired
    ]
    return of_object({name: of_type(hint, within) for name, hint in hints.items()}, required)
