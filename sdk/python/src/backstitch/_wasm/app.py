"""What the component exports: the steps of the module `plugin`."""

import importlib
import json
import logging
import random
import sys
from collections.abc import Callable
from typing import TypeVar

from wit_world import exports
from wit_world.imports import backstitch_plugin_types as types

from .. import _dispatch
from .._call import Call
from .._json import encode
from .._results import Failure, Retry
from .host import EngineHost, LogHandler, lift_failure, well_formed
from .preload import preload

T = TypeVar("T")

preload()
_STEPS = _dispatch.steps_of(importlib.import_module("plugin"))
_INFO = [
    types.StepInfo(step.name, step.description, encode(step.args_schema, "the schema"))
    for step in _STEPS.values()
]
# Only now: the host cannot be called while the plugin is being built. A plugin that set up
# logging for itself keeps its own.
logging.basicConfig(level=logging.INFO, format="%(message)s", handlers=[LogHandler()])


class Step(exports.Step):
    def describe(self) -> list[types.StepInfo]:
        return _INFO

    def can(self, step: str, capability: types.Capability) -> bool:
        if step not in _STEPS:
            return False
        if capability is types.Capability.UNDO:
            return _STEPS[step]._undo is not None
        return _STEPS[step]._compensate is not None

    def run(self, call: types.Call) -> types.RunResult:
        def attempt() -> types.RunResult:
            kind, value, steps = _dispatch.run(*_lift(call))
            if steps is not None:
                return types.RunResult_Expand(types.Expansion(value, steps))
            return types.RunResult_Halt(value) if kind == "halt" else types.RunResult_Done(value)

        return _answer(attempt, types.RunResult_Retry, types.RunResult_Failed)

    def compensate(self, call: types.Call, reason: types.Failure) -> types.CompensateResult:
        def attempt() -> types.CompensateResult:
            value = _dispatch.compensate(*_lift(call), lift_failure(reason))
            if value is None:
                return types.CompensateResult_Done()
            return types.CompensateResult_Recovered(value)

        return _answer(attempt, types.CompensateResult_Retry, types.CompensateResult_Failed)

    def undo(self, call: types.Call, value: str) -> types.UndoResult:
        def attempt() -> types.UndoResult:
            _dispatch.undo(*_lift(call), value)
            return types.UndoResult_Done()

        return _answer(attempt, types.UndoResult_Retry, types.UndoResult_Failed)


def _lift(call: types.Call) -> tuple[_dispatch.AnyStep, Call]:
    if call.step not in _STEPS:
        names = ", ".join(_STEPS)
        raise Failure("unknown_step", f"this plugin has no step `{call.step}`; it has {names}")
    return _STEPS[call.step], Call(
        step=call.step,
        args=json.loads(call.args),
        options=json.loads(call.options),
        context=json.loads(call.context),
        meta=json.loads(call.meta),
        run_id=call.run_id,
        path=call.path,
        attempt=call.attempt,
        idempotency_key=call.idempotency_key,
        _host=EngineHost(),
    )


def _answer(
    attempt: Callable[[], T],
    retry: Callable[[types.RetryRequest], T],
    failed: Callable[[types.Failure], T],
) -> T:
    # Every instance starts from the same snapshot, and so from the same seed.
    random.seed()
    try:
        return attempt()
    except Retry as request:
        reason = None if request.reason is None else _lower(request.reason)
        after = None if request.after is None else round(min(request.after * 1000, 2**32 - 1))
        return retry(types.RetryRequest(reason, after))
    except Failure as failure:
        return failed(_lower(failure))
    finally:
        sys.stdout.flush()
        sys.stderr.flush()


def _lower(failure: Failure) -> types.Failure:
    try:
        details = None if failure.details is None else encode(failure.details, "`details`")
    except Failure as unwritable:
        stand_in = Failure("", "", well_formed(unwritable.message))
        if isinstance(failure.details, dict) and failure.details.get("in_doubt") is True:
            stand_in.in_doubt()
        details = encode(stand_in.details)
    return types.Failure(well_formed(failure.code), well_formed(failure.message), details)
