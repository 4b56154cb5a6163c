from dataclasses import dataclass
from datetime import date, timedelta
from enum import Enum
from types import ModuleType
from typing import Annotated, Literal, NewType, NotRequired, TypedDict

import pytest

from backstitch import Call, Expand, Failure, Halt, Recovered, Retry, step
from backstitch._dispatch import steps_of
from backstitch.testing import Harness

Sku = NewType("Sku", str)


class Tree(TypedDict):
    name: str
    children: "NotRequired[list[Tree]]"


def failure_of(action):
    with pytest.raises(Failure) as raised:
        action()
    return raised.value


def giving(value):
    return Harness(step(lambda: value))


def test_the_schema_follows_the_signature():
    @step
    def order(
        sku: Annotated[Sku, "What to order"],
        call: Call,
        count: Annotated[int, {"minimum": 1}] = 1,
        speed: Literal["fast", "slow"] | None = None,
        tree: Tree | None = None,
        anything=None,
        **prices: float,
    ):
        """Orders stock."""

    tree = {
        "type": "object",
        "properties": {"name": {"type": "string"}, "children": {"type": "array", "items": {}}},
        "required": ["name"],
    }
    assert order.description == "Orders stock."
    assert order.args_schema == {
        "type": "object",
        "properties": {
            "sku": {"type": "string", "description": "What to order"},
            "count": {"type": "integer", "minimum": 1},
            "speed": {"anyOf": [{"enum": ["fast", "slow"]}, {"type": "null"}]},
            "tree": {"anyOf": [tree, {"type": "null"}]},
            "anything": {},
        },
        "required": ["sku"],
        "additionalProperties": {"type": "number"},
    }


def test_a_type_that_json_cannot_arrive_as_is_refused():
    @step
    def book(day: date):
        pass

    with pytest.raises(TypeError, match="step `book`, `day`: JSON cannot arrive as date"):
        _ = book.args_schema


def test_arguments_that_do_not_fit_never_reach_the_step():
    @step
    def charge(cents, call):
        raise AssertionError

    charge.compensate(lambda call, reason: call.args["cents"])
    harness = Harness(charge, {"cent": 1, "call": 2})
    failure = failure_of(harness.run)
    assert failure.code == "invalid_arguments"
    assert failure.message.endswith("`cents` is missing, `cent` is unknown, `call` is unknown")
    assert harness.compensate(failure) is None


def test_slips_in_a_definition_are_found_at_once():
    async def later(call, result):
        pass

    plain = step(lambda: None)
    for slip, message in [
        (lambda: step(later), "without async"),
        (lambda: plain.undo(later), "without async"),
        (lambda: plain.undo(lambda result: None), r"must take \(call, result\)"),
        (lambda: step(lambda *args: None), "passable by name"),
        (lambda: step("fetch-user"), r"@step\(name='fetch-user'\)"),
        (lambda: Retry("busy"), "must be a Failure"),
    ]:
        with pytest.raises(TypeError, match=message):
            slip()


def test_steps_are_found_in_the_module():
    module = ModuleType("plugin")
    with pytest.raises(ValueError, match="has no steps"):
        steps_of(module)
    module.a = module.alias = step(name="fetch-user")(lambda: 1)
    assert list(steps_of(module)) == ["fetch-user"]
    module.b = step(name="fetch-user")(lambda: 2)
    with pytest.raises(ValueError, match="two steps are named `fetch-user`"):
        steps_of(module)


def test_results_pass_through_json():
    class Colour(Enum):
        RED = "red"

    @dataclass
    class Box:
        colour: Colour
        size: tuple

    assert giving(Box(Colour.RED, (1, 2))).run() == {"colour": "red", "size": [1, 2]}
    assert giving(Halt((1,))).run() == Halt([1])
    assert giving(Expand(1, {"next": {}})).run() == Expand(1, {"next": {}})


@pytest.mark.parametrize("value", [float("inf"), {1}, b"", "\ud800", [Halt(1)], Recovered(1)])
def test_a_result_that_is_not_json_is_refused(value):
    assert failure_of(giving(value).run).code == "invalid_result"


def test_an_exception_becomes_a_failure():
    failure = failure_of(Harness(step(lambda: {}["sku"])).run)
    assert (failure.code, failure.message) == ("error", "KeyError: 'sku'")
    assert "test_steps.py" in failure.details["traceback"]


def test_a_rollback_cannot_succeed_by_a_slip():
    sloppy = step(lambda: None)
    sloppy.undo(lambda call, result: Retry(after=timedelta(minutes=1)))
    sloppy.compensate(lambda call, reason: "meant to recover")
    with pytest.raises(Retry) as raised:
        Harness(sloppy).undo(None)
    assert raised.value.after == 60
    assert failure_of(lambda: Harness(sloppy).compensate(Failure("a", ""))).code == "invalid_result"


def test_the_fake_host_lasts_from_run_to_compensate():
    @step
    def wrap(items, call):
        call.save("seen", call.secret("TOKEN").encode())
        call.log("saved", "debug")
        return call.run_body({"item": items.pop()})

    wrap.compensate(lambda call, reason: Recovered([call.load("seen").decode(), call.args]))
    harness = Harness(wrap, {"items": [1]}, secrets={"TOKEN": "t"}, body=lambda args: [args])
    assert harness.run() == [{"item": 1}]
    assert harness.compensate(Failure("a", "")) == Recovered(["t", {"items": [1]}])
    assert harness.logs == [("debug", "saved")]
    assert failure_of(Harness(wrap, {"items": [1]}).run).code == "denied"


def test_an_argument_is_marked_as_a_path():
    @step
    def clear(path: Annotated[str | None, {"x-address": "path", "x-removes": True}]) -> None: ...

    marked = clear.args_schema["properties"]["path"]
    assert (marked["x-address"], marked["x-removes"]) == ("path", True)
