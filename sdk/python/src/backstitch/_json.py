"""Writes values as JSON, or refuses them, and mends the JSON of other programs."""

import dataclasses
import json
import re
from collections.abc import Mapping
from enum import Enum
from typing import Any

from ._results import Expand, Failure, Halt, Recovered

# A whole surrogate pair, half of one, or an escaped backslash, which starts neither.
_ESCAPE = re.compile(r"\\u(?i:d[89ab]..)\\u(?i:d[c-f]..)|(\\u(?i:d[89a-f][0-9a-f]{2}))|\\\\")


def mend_surrogates(text: str) -> str:
    """Makes half of a surrogate pair U+FFFD, since UTF-8 cannot hold it."""
    return _ESCAPE.sub(lambda escape: r"\ufffd" if escape[1] else escape[0], text)


def encode(value: Any, what: str = "the result", code: str = "invalid_result") -> str:
    try:
        text = json.dumps(
            value, ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_plain
        )
        if not text.isascii():
            text.encode()  # Refuses a lone surrogate, which would trap at the sandbox wall.
    except (TypeError, ValueError, RecursionError) as error:
        raise Failure(code, f"{what} is not JSON: {error}") from None
    return text


def _plain(value: Any) -> Any:
    if isinstance(value, Halt | Expand | Recovered):
        raise TypeError(f"{type(value).__name__} cannot be used here")
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"it holds a {type(value).__name__}")
