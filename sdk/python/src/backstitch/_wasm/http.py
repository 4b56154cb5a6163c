"""Sends requests through `wasi:http`."""

from contextlib import suppress
from typing import Any, cast
from urllib.parse import urlsplit

from componentize_py_types import Err, Ok
from wit_world.imports import outgoing_handler, poll, streams
from wit_world.imports import wasi_http_types as wasi

from .._http import SAFE_METHODS, Request, Response
from .._results import Failure

# Only errors that arise before anything is sent may say that nothing happened.
_UNSENT = {
    "denied": ("HttpRequestDenied", "DestinationIpProhibited"),
    "tls": ("Tls",),
    "invalid_request": ("HttpRequestMethod", "HttpRequestUri"),
    "connection": (
        "Dns",
        "Destination",
        "ConnectionRefused",
        "ConnectionTimeout",
        "ConnectionLimit",
        "Configuration",
    ),
}


def send(request: Request) -> Response:
    try:
        outgoing = _head(request)
        body = outgoing.body()
        with outgoing_handler.handle(outgoing, None) as future:
            with future.subscribe() as answered:
                _upload(request.body, body, answered)
                answered.block()
            answer = cast(Ok[Any], future.get()).value
            if isinstance(answer, Err):
                raise _explain(request, answer.value)
            with answer.value as incoming:
                return _download(request, incoming)
    except Err as error:
        raise _explain(request, error.value) from None


def _head(request: Request) -> wasi.OutgoingRequest:
    url = urlsplit(request.url)
    fields = wasi.Fields()
    for name, value in request.headers.items():
        try:
            fields.append(name, value.encode())
        except Err:
            raise request.failure("invalid_request", f"`{name}` cannot be sent") from None
    outgoing = wasi.OutgoingRequest(fields)
    try:
        outgoing.set_method(wasi.Method_Other(request.method))
        outgoing.set_scheme(wasi.Scheme_Https() if url.scheme == "https" else wasi.Scheme_Http())
        outgoing.set_authority(url.netloc)
        outgoing.set_path_with_query(f"{url.path}?{url.query}" if url.query else url.path)
    except Err:
        raise request.failure("invalid_request", "the method or the URL is not valid") from None
    return outgoing


def _upload(data: bytes, body: wasi.OutgoingBody, answered: poll.Pollable) -> None:
    # If the server stops reading, its answer says why.
    with suppress(Err):
        with body.write() as stream, stream.subscribe() as writable:
            sent = 0
            while sent < len(data):
                if room := stream.check_write():
                    stream.write(data[sent : sent + room])
                    sent += room
                elif 0 not in poll.poll([writable, answered]):
                    break
        wasi.OutgoingBody.finish(body, None)


def _download(request: Request, incoming: wasi.IncomingResponse) -> Response:
    headers: dict[str, str] = {}
    with incoming.headers() as fields:
        for name, raw in fields.entries():
            value = raw.decode(errors="replace")
            # Cookies hold commas.
            separator = "\n" if name == "set-cookie" else ", "
            headers[name] = headers[name] + separator + value if name in headers else value
    chunks = []
    with incoming.consume() as body, body.stream() as stream:
        try:
            while True:
                chunks.append(stream.blocking_read(1 << 20))
        except Err as end:
            if not isinstance(end.value, streams.StreamError_Closed):
                raise _unanswered(request, "the response broke off") from None
    return Response(incoming.status(), b"".join(chunks), headers)


def _explain(request: Request, error: object) -> Failure:
    name = type(error).__name__.removeprefix("ErrorCode_")
    detail = getattr(error, "value", None)
    cause = detail if isinstance(detail, str) else name
    for code, prefixes in _UNSENT.items():
        if name.startswith(prefixes):
            return request.failure(code, cause)
    return _unanswered(request, cause)


def _unanswered(request: Request, cause: str) -> Failure:
    if request.method in SAFE_METHODS:
        return request.failure("connection", cause)
    return request.failure("outcome_unknown", f"{cause}; the server may have acted on it")
