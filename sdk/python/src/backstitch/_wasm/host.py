"""The engine's `host` interface."""

import json
import logging

from componentize_py_types import Err
from wit_world.imports import backstitch_plugin_types as types
from wit_world.imports import host

from .._call import Level
from .._http import Request, Response
from .._results import Failure
from . import http


class EngineHost:
    def log(self, level: Level, message: str) -> None:
        host.log(host.Level[level.upper()], well_formed(str(message)))

    def secret(self, name: str) -> str | None:
        return host.secret(name)

    def save(self, key: str, value: bytes) -> None:
        try:
            host.save(key, value)
        except Err as error:
            raise lift_failure(error.value) from None

    def load(self, key: str) -> bytes | None:
        return host.load(key)

    def run_body(self, args: str) -> str:
        try:
            return host.run_body(args)
        except Err as error:
            raise lift_failure(error.value) from None

    def send(self, request: Request) -> Response:
        return http.send(request)


class LogHandler(logging.Handler):
    """Passes `logging` on to the step's log, with its level."""

    def emit(self, record: logging.LogRecord) -> None:
        levels: tuple[Level, ...] = ("trace", "debug", "info", "warn", "error")
        EngineHost().log(levels[min(record.levelno // 10, 4)], self.format(record))


def lift_failure(failure: types.Failure) -> Failure:
    return Failure(failure.code, failure.message, json.loads(failure.details or "null"))


def well_formed(text: str) -> str:
    """Escapes lone surrogates, which would trap at the sandbox wall."""
    return text.encode(errors="backslashreplace").decode()
