from plugin import greet

from backstitch.testing import Harness


def test_greets_and_takes_it_back():
    step = Harness(greet, {"name": "Ada"})
    assert step.run() == "Hello, Ada!"
    step.undo("Hello, Ada!")
    assert step.logs == [("info", "Taking back: Hello, Ada!")]
