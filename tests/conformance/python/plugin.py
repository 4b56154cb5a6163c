"""The conformance plugin. ../README.md says what each step does."""

import logging
import random as pseudo
from datetime import datetime
from typing import Any

from backstitch import Call, Expand, Failure, Halt, Level, Recovered, Retry, step


@step(read_only=True)
def echo(value: Any) -> Any:
    """Gives back its value."""
    return value


@step
def increment(number: int) -> int:
    return number + 1


@step
def inspect(call: Call) -> dict[str, Any]:
    names = "step options context meta run_id path attempt idempotency_key".split()
    return {name: getattr(call, name) for name in names}


@step
def act(call: Call, answer: str, value: Any = None) -> Any:
    refuse(call, value)
    if answer == "halt":
        return Halt(value)
    if answer == "expand":
        return Expand(value, {"next": {"collect": 1}})
    return float("nan") if answer == "nan" else value


@act.compensate
def compensate_act(call: Call, reason: Failure) -> Recovered | None:
    seen = {"code": reason.code, "message": reason.message, "details": reason.details}
    refuse(call, seen)
    return Recovered(seen) if call.args["answer"] == "recovered" else None


@act.undo
def undo_act(call: Call, result: Any) -> None:
    refuse(call, result)


def refuse(call: Call, details: Any) -> None:
    failure = Failure("declined", "nö 💳", details)
    match call.args["answer"]:
        case "failed":
            raise failure
        case "doubt":
            raise failure.in_doubt()
        case "retry":
            raise Retry(failure, after=1.5)
        case "pending":
            raise Retry
        case "error":
            raise ValueError("out of téa")


@step
def log(call: Call, message: str) -> None:
    levels: tuple[Level, ...] = ("trace", "debug", "info", "warn", "error")
    for level in levels:
        call.log(message, level)
    print(message)


@step
def secret(call: Call, name: str) -> str:
    return call.secret(name)


@step
def note(call: Call, key: str, save: list[int]) -> Any:
    before = call.load(key)
    call.save(key, bytes(save))
    return None if before is None else list(before)


@note.undo
def undo_note(call: Call, result: Any) -> None:
    pass


@step(read_only_unless=["value"])
def wrap(call: Call, value: Any) -> Any:
    return call.run_body(value)


@step(read_only=True)
def random() -> float:
    return pseudo.random()


@step
def send(
    call: Call, method: str, url: str, body: str, in_doubt: list[int] | None = None
) -> dict[str, Any]:
    headers = {"X-Asked": "yes"}
    response = call.http.request(method, url, headers=headers, body=body, in_doubt=in_doubt or [])
    return {
        "status": response.status,
        "answered": response.headers["x-answered"],
        "body": response.text,
    }


@step
def decode(call: Call, method: str, url: str) -> Any:
    return call.http.request(method, url).json()


@step
def follow(call: Call, url: str) -> int:
    return call.http.get(call.http.post(url).headers["location"]).status


@step
def library() -> list[Any]:
    """Uses parts of the standard library that import more when they are first used."""
    logging.getLogger("shop").warning("low on %s", "tea")
    return [
        datetime.strptime("2024-01-05", "%Y-%m-%d").day,
        "bücher.example".encode("idna").decode(),
        b"\x80".decode("cp1252"),
        b"\xef\xbb\xbfa".decode("utf-8-sig"),
    ]
