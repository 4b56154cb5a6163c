"""What a step returns or raises, beside a plain result."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Self


class Failure(Exception):
    """Why a step failed. `code` is for programs, `message` for people."""

    def __init__(self, code: str, message: str, details: Any = None) -> None:
        super().__init__(f"{code}: {message}")
        self.code = str(code)
        self.message = str(message)
        self.details = details

    def in_doubt(self) -> Self:
        """Says that the step may have had its effect, by adding `"in_doubt": True` to the details.

        Details that are no mapping move under `value`. Gives this same failure, to raise.
        """
        details = {} if self.details is None else self.details
        if not isinstance(details, Mapping):
            details = {"value": details}
        self.details = {**details, "in_doubt": True}
        return self


class Retry(Exception):
    """Asks for another attempt. `after`, in seconds, replaces the workflow's backoff once."""

    def __init__(
        self, reason: Failure | None = None, *, after: float | timedelta | None = None
    ) -> None:
        if not isinstance(reason, Failure | None):
            raise TypeError("the reason for a Retry must be a Failure(code, message)")
        super().__init__(reason or "the step asked for another attempt")
        self.reason = reason
        if isinstance(after, timedelta):
            after = after.total_seconds()
        self.after = None if after is None else max(0.0, float(after))


@dataclass(frozen=True)
class Halt:
    """Pauses the run. `value` is the step's result."""

    value: Any = None


@dataclass(frozen=True)
class Expand:
    """A result, and steps to add to the running workflow, written as under `steps:`."""

    value: Any
    steps: Mapping[str, Any]


@dataclass(frozen=True)
class Recovered:
    """From `compensate`: carry on with `value` as the step's result."""

    value: Any
