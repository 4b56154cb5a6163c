"""Write Backstitch plugins in Python.

Every `@step` that the module `plugin` defines or imports is a step of the plugin.
"""

from ._call import Call, Level
from ._http import Http, Request, Response
from ._results import Expand, Failure, Halt, Recovered, Retry
from ._step import Step, step

__all__ = [
    "Call",
    "Expand",
    "Failure",
    "Halt",
    "Http",
    "Level",
    "Recovered",
    "Request",
    "Response",
    "Retry",
    "Step",
    "step",
]
