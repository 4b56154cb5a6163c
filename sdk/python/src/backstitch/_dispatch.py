"""Calls a step as the engine does: JSON text comes out, or a `Failure` or `Retry` is raised."""

import json
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from ._call import Call
from ._json import encode
from ._results import Expand, Failure, Halt, Recovered, Retry
from ._step import Step

AnyStep = Step[..., Any]


def steps_of(module: ModuleType) -> dict[str, AnyStep]:
    steps: dict[str, AnyStep] = {}
    for value in vars(module).values():
        if isinstance(value, Step) and steps.setdefault(value.name, value) is not value:
            raise ValueError(f"two steps are named `{value.name}`; use @step(name=...) on one")
    if not steps:
        raise ValueError(f"{module.__name__}.py has no steps; put @step on a function")
    return steps


def run(step: AnyStep, call: Call) -> tuple[str, str, str | None]:
    """Gives `done`, `halt` or `expand`, the result, and the steps to add."""
    with _as_failure():
        result = step._run(call)
    if isinstance(result, Halt):
        return "halt", encode(result.value), None
    if isinstance(result, Expand):
        return "expand", encode(result.value), encode(result.steps, "`steps`")
    return "done", encode(result), None


def compensate(step: AnyStep, call: Call, reason: Failure) -> str | None:
    """Gives the result to carry on with, if the step recovered."""
    if step._compensate is None:
        raise Failure("unsupported", f"the step `{step.name}` cannot compensate")
    if step._misfit(call.args):
        return None  # `run` got the same arguments, so it never began.
    with _as_failure():
        result: object = step._compensate(call, reason)
    if isinstance(result, Recovered):
        return encode(result.value)
    if result is not None:
        raise Failure("invalid_result", "compensate must return None or Recovered(value)")
    return None


def undo(step: AnyStep, call: Call, result: str) -> None:
    if step._undo is None:
        raise Failure("unsupported", f"the step `{step.name}` cannot undo")
    with _as_failure():
        returned = step._undo(call, json.loads(result))
        # An undo that says `return Retry()` for `raise Retry()` has not succeeded.
        if isinstance(returned, Exception):
            raise returned


@contextmanager
def _as_failure() -> Iterator[None]:
    try:
        yield
    except (Failure, Retry):
        raise
    except (Exception, SystemExit) as error:
        message = f"{type(error).__name__}: {error}".removesuffix(": ")
        details = {"traceback": "".join(traceback.format_exception(error))}
        raise Failure("error", message, details) from error
