"""One request to a step, and what the engine offers it."""

import json
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from ._http import Http, Request, Response
from ._json import encode
from ._results import Failure

Level = Literal["trace", "debug", "info", "warn", "error"]


class Host(Protocol):
    """The engine, or a test's stand-in for it. JSON crosses it as text."""

    def log(self, level: Level, message: str) -> None: ...
    def secret(self, name: str) -> str | None: ...
    def save(self, key: str, value: bytes) -> None: ...
    def load(self, key: str) -> bytes | None: ...
    def run_body(self, args: str) -> str: ...
    def send(self, request: Request) -> Response: ...


@dataclass(kw_only=True)
class Call:
    """One request to a step. `compensate` and `undo` get the arguments and key that `run` got."""

    step: str
    args: dict[str, Any]
    options: Any
    context: Any
    meta: dict[str, Any]
    """Further facts from the engine, such as `traceparent`."""
    run_id: str
    path: str
    """Where this step stands in the run, such as `ship[3]/label`."""
    attempt: int
    """Counts from 1. `undo` counts its own attempts."""
    idempotency_key: str
    """The same on every attempt and after a crash; different for every other step and run."""
    _host: Host = field(repr=False)

    @property
    def http(self) -> Http:
        """Sends requests to the origins that the operator granted."""
        return Http(self._host.send, self.meta.get("traceparent"))

    def log(self, message: str, level: Level = "info") -> None:
        """Adds a line to the step's log. `print` and `logging` end up there too."""
        self._host.log(level, message)

    def secret(self, name: str) -> str:
        """A secret that this plugin was granted. Fails with `denied` for any other."""
        value = self._host.secret(name)
        if value is None:
            raise Failure("denied", f"the secret {name} was not granted")
        return value

    def save(self, key: str, value: bytes) -> None:
        """Durably keeps a note for this step's later attempts, `compensate` and `undo`."""
        if not isinstance(value, bytes):
            raise TypeError(f"a note must be bytes, not {type(value).__name__}")
        self._host.save(key, value)

    def load(self, key: str) -> bytes | None:
        """The note that this step last saved under `key`."""
        return self._host.load(key)

    def run_body(self, args: Any) -> Any:
        """Runs the steps that an `around` step wraps, and gives their result."""
        return json.loads(self._host.run_body(encode(args, "`args`", "invalid_arguments")))
