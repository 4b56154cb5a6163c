"""Imports what the standard library would import only when first used.

A component is a snapshot of the interpreter, with no files to import from later.
"""

import encodings
import importlib
import pkgutil
from contextlib import suppress

_HIDDEN = (
    "_strptime",  # datetime.strptime
    "ast",  # the carets of a traceback
    "copyreg",
    "email.generator",  # Message.as_string
    "email.policy",
    "heapq",  # Counter.most_common
    "linecache",
    "locale",
    "tokenize",
    "unicodedata",
    "warnings",
)


def preload() -> None:
    for name in _HIDDEN:
        importlib.import_module(name)
    for codec in pkgutil.iter_modules(encodings.__path__):
        with suppress(ImportError):  # Some exist only on Windows, or need a native library.
            importlib.import_module(f"encodings.{codec.name}")
