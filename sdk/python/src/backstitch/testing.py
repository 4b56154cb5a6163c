"""Runs steps natively, against a fake host."""

import json
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from . import _dispatch
from ._call import Call, Level
from ._http import Request, Response
from ._json import encode
from ._results import Expand, Failure, Halt, Recovered

__all__ = ["Harness"]


class Harness:
    """One step of one run. Its key and notes last from call to call, as in the engine.

    Values pass through JSON, and an exception comes out as the `Failure` that the engine would see.
    `http` answers the step's requests, and `body` makes it an `around` step.
    """

    def __init__(
        self,
        step: _dispatch.AnyStep,
        args: Mapping[str, Any] | None = None,
        *,
        secrets: Mapping[str, str] | None = None,
        http: Callable[[Request], Response] | None = None,
        body: Callable[[Any], Any] | None = None,
    ) -> None:
        self._step = step
        host = _FakeHost(secrets or {}, http, body)
        self.logs = host.logs
        self.notes = host.notes
        self.requests = host.requests
        self.call = Call(
            step=step.name,
            args=json.loads(encode(args or {}, "`args`", "invalid_arguments")),
            options={},
            context={},
            meta={},
            run_id="test",
            path=step.name,
            attempt=1,
            idempotency_key=uuid.uuid4().hex,
            _host=host,
        )
        """Change its `options`, `context` or `attempt` as a test needs."""

    def run(self) -> Any:
        """Gives the result, a `Halt` or an `Expand`. Raises `Failure` or `Retry`."""
        kind, text, steps = _dispatch.run(self._step, self._fresh_call())
        value = json.loads(text)
        if steps is not None:
            return Expand(value, json.loads(steps))
        return Halt(value) if kind == "halt" else value

    def compensate(self, reason: Failure) -> Recovered | None:
        """Calls the step's `compensate`. Raises `Failure` or `Retry`."""
        text = _dispatch.compensate(self._step, self._fresh_call(), reason)
        return None if text is None else Recovered(json.loads(text))

    def undo(self, result: Any) -> None:
        """Calls the step's `undo`. Raises `Failure` or `Retry`."""
        _dispatch.undo(self._step, self._fresh_call(), encode(result))

    def _fresh_call(self) -> Call:
        """What one call does to its arguments, the next does not see."""
        return Call(**vars(self.call) | {"args": json.loads(encode(self.call.args))})


class _FakeHost:
    def __init__(
        self,
        secrets: Mapping[str, str],
        server: Callable[[Request], Response] | None,
        body: Callable[[Any], Any] | None,
    ) -> None:
        self.secrets, self.server, self.body = secrets, server, body
        self.logs: list[tuple[Level, str]] = []
        self.notes: dict[str, bytes] = {}
        self.requests: list[Request] = []

    def log(self, level: Level, message: str) -> None:
        self.logs.append((level, message))

    def secret(self, name: str) -> str | None:
        return self.secrets.get(name)

    def save(self, key: str, value: bytes) -> None:
        self.notes[key] = value

    def load(self, key: str) -> bytes | None:
        return self.notes.get(key)

    def run_body(self, args: str) -> str:
        if self.body is None:
            raise Failure("no_body", "only an `around` step has a body; pass `body=` to Harness")
        return encode(self.body(json.loads(args)))

    def send(self, request: Request) -> Response:
        if self.server is None:
            raise request.failure("denied", "there is no server; pass `http=` to Harness")
        self.requests.append(request)
        return self.server(request)
