from backstitch import Call, Failure, step


@step
def greet(name: str) -> str:
    """Greets someone."""
    if not name:
        raise Failure("no_name", "there is nobody to greet")
    return f"Hello, {name}!"


@greet.undo
def take_back(call: Call, greeting: str) -> None:
    call.log(f"Taking back: {greeting}")
