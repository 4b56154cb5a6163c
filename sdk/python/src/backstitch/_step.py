"""The `@step` decorator."""

import inspect
import typing
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Generic, ParamSpec, TypeVar, overload

from . import _schema
from ._call import Call
from ._results import Failure, Recovered

P = ParamSpec("P")
R = TypeVar("R")
Undo = TypeVar("Undo", bound=Callable[[Call, Any], object])
Compensate = TypeVar("Compensate", bound=Callable[[Call, Failure], Recovered | None])


class Step(Generic[P, R]):
    """A step. Calling it calls the function that it was made from."""

    def __init__(
        self,
        function: Callable[P, R],
        name: str | None = None,
        *,
        read_only: bool = False,
        read_only_unless: Sequence[str] = (),
    ) -> None:
        _refuse_lazy(function)
        self.name = name or function.__name__
        self.description = inspect.getdoc(function) or ""
        self._function = function
        self._parameters = inspect.signature(function).parameters.values()
        self._undo: Callable[[Call, Any], object] | None = None
        self._compensate: Callable[[Call, Failure], Recovered | None] | None = None
        for parameter in self._parameters:
            if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.VAR_POSITIONAL):
                raise TypeError(f"step `{self.name}`: `{parameter}` must be passable by name")
        if isinstance(read_only_unless, str):
            raise TypeError(f"step `{self.name}`: write read_only_unless=[{read_only_unless!r}]")
        self._read_only = {"unless": list(read_only_unless)} if read_only_unless else read_only

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._function(*args, **kwargs)

    def undo(self, function: Undo) -> Undo:
        """Decorates `function(call, result)`, which takes back this step's success."""
        self._check_callback(function, "undo", "result")
        self._undo = function
        return function

    def compensate(self, function: Compensate) -> Compensate:
        """Decorates `function(call, reason)`, which cleans up after this step's own failure."""
        self._check_callback(function, "compensate", "reason")
        self._compensate = function
        return function

    @cached_property
    def args_schema(self) -> dict[str, Any]:
        """The JSON Schema of the arguments, from the function's signature."""
        fields, required = {}, []
        others: _schema.Schema | bool = False
        for parameter in self._parameters:
            if parameter.name in self._call_names:
                continue
            try:
                schema = _schema.of_type(self._hints.get(parameter.name, Any))
            except TypeError as error:
                raise TypeError(f"step `{self.name}`, `{parameter.name}`: {error}") from None
            if parameter.kind is parameter.VAR_KEYWORD:
                others = schema
                continue
            fields[parameter.name] = schema
            if parameter.default is parameter.empty:
                required.append(parameter.name)
        whole = _schema.of_object(fields, required) | {"additionalProperties": others}
        return whole | {"x-read-only": self._read_only} if self._read_only else whole

    # Resolved late, since an annotation may name what is defined further down the module.
    @cached_property
    def _hints(self) -> dict[str, Any]:
        return typing.get_type_hints(self._function, include_extras=True)

    @cached_property
    def _call_names(self) -> list[str]:
        """The parameters that get the `Call`: by their type or, without one, by their name."""
        return [
            name
            for name in (parameter.name for parameter in self._parameters)
            if self._hints.get(name, Call if name == "call" else Any) is Call
        ]

    def _misfit(self, args: dict[str, Any]) -> str | None:
        """Why the function cannot be called with `args`, if it cannot."""
        schema = self.args_schema
        closed = schema["additionalProperties"] is False
        faults = [f"`{name}` is missing" for name in schema["required"] if name not in args] + [
            f"`{name}` is unknown"
            for name in args
            if name in self._call_names or (closed and name not in schema["properties"])
        ]
        return ", ".join(faults) or None

    def _run(self, call: Call) -> object:
        if misfit := self._misfit(call.args):
            raise Failure("invalid_arguments", f"invalid arguments: {misfit}")
        function: Callable[..., object] = self._function
        return function(**call.args, **dict.fromkeys(self._call_names, call))

    def _check_callback(self, function: Callable[..., object], verb: str, second: str) -> None:
        """Finds a slip when the plugin is built, and not in the middle of a rollback."""
        _refuse_lazy(function)
        try:
            inspect.signature(function).bind(None, None)
        except TypeError:
            raise TypeError(f"the {verb} of `{self.name}` must take (call, {second})") from None


def _refuse_lazy(function: Callable[..., object]) -> None:
    """Calling one of these does none of its work, yet would pass for a success."""
    tests = (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)
    if any(test(function) for test in tests):
        raise TypeError(f"`{function.__name__}` must be a plain function, without async or yield")


@overload
def step(function: Callable[P, R], /) -> Step[P, R]: ...
@overload
def step(
    *, name: str | None = None, read_only: bool = False, read_only_unless: Sequence[str] = ()
) -> Callable[[Callable[P, R]], Step[P, R]]: ...
def step(
    function: Any = None,
    /,
    *,
    name: str | None = None,
    read_only: bool = False,
    read_only_unless: Sequence[str] = (),
) -> Any:
    """Makes a function a step. Its parameters are the arguments, and one of type `Call` gets that.

    The docstring describes the step, and the annotations give the schema of its arguments.

    A rollback does not list a `read_only` step as left behind. With `read_only_unless`, the step
    only reads unless one of those arguments is given and not None.
    """
    if function is None:
        return lambda function: Step(
            function, name, read_only=read_only, read_only_unless=read_only_unless
        )
    if not callable(function):
        raise TypeError(f"to name a step, write @step(name={function!r})")
    return Step(function, read_only=read_only, read_only_unless=read_only_unless)
