"""HTTP requests, on top of whatever carries them."""

import json
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict, Unpack
from urllib.parse import quote, urlencode, urlsplit

from ._json import encode, mend_surrogates
from ._results import Failure

# A failure is journaled and displayed, so it keeps only the start of a body.
_FAILURE_BODY_LIMIT = 64 << 10

SAFE_METHODS = ("GET", "HEAD", "OPTIONS", "TRACE")


@dataclass(frozen=True)
class Request:
    """A request as it is sent. Header names are in lower case."""

    method: str
    url: str
    headers: dict[str, str]
    body: bytes

    def failure(self, code: str, cause: str, details: Any = None) -> Failure:
        """A failure that names this request, less its query, which often holds a key."""
        return Failure(code, f"{self.method} {self.url.partition('?')[0]}: {cause}", details)


@dataclass(frozen=True)
class Response:
    """A server's answer. Header names are in lower case."""

    status: int
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)
    _may_have_acted: bool = field(default=False, repr=False, compare=False, kw_only=True)

    @property
    def text(self) -> str:
        """The body as UTF-8, with U+FFFD for anything else."""
        return self.body.decode(errors="replace")

    def json(self) -> Any:
        """The body as JSON. Fails with `invalid_response` if it is not."""
        text = self.body.decode(json.detect_encoding(self.body), errors="replace")
        try:
            return json.loads(mend_surrogates(text))
        except ValueError as error:
            failure = Failure("invalid_response", f"the response is not JSON: {error}")
            raise self._doubt(failure) from None

    def _doubt(self, failure: Failure) -> Failure:
        return failure.in_doubt() if self._may_have_acted else failure


class Options(TypedDict, total=False):
    params: Mapping[str, Any]
    headers: Mapping[str, str]
    json: Any
    body: bytes | str
    check: bool
    in_doubt: Collection[int]


class Http:
    """`call.http`. Redirects are not followed and bodies are not decompressed."""

    def __init__(self, send: Callable[[Request], Response], traceparent: str | None) -> None:
        self._send = send
        self._traceparent = traceparent

    def request(self, method: str, url: str, **options: Unpack[Options]) -> Response:
        """Sends a request. Unless `check=False`, a status from 400 up fails with `http_NNN`.

        For an unsafe method, that failure is in doubt after 502, 504 or a status in `in_doubt`.
        """
        request = self._prepare(method.upper(), url, options)
        doubted = _statuses(options.get("in_doubt", ()))
        response = self._send(request)
        if request.method not in SAFE_METHODS and _may_have_acted(response.status, doubted):
            response = replace(response, _may_have_acted=True)
        if response.status >= 400 and options.get("check", True):
            raise response._doubt(_refusal(request, response))
        return response

    def get(self, url: str, **options: Unpack[Options]) -> Response:
        return self.request("GET", url, **options)

    def post(self, url: str, **options: Unpack[Options]) -> Response:
        return self.request("POST", url, **options)

    def put(self, url: str, **options: Unpack[Options]) -> Response:
        return self.request("PUT", url, **options)

    def patch(self, url: str, **options: Unpack[Options]) -> Response:
        return self.request("PATCH", url, **options)

    def delete(self, url: str, **options: Unpack[Options]) -> Response:
        return self.request("DELETE", url, **options)

    def _prepare(self, method: str, url: str, options: Options) -> Request:
        for unknown in options.keys() - Options.__optional_keys__:
            known = ", ".join(Options.__annotations__)
            raise TypeError(f"a request has no option `{unknown}`; it has {known}")
        headers = {name.lower(): value for name, value in options.get("headers", {}).items()}
        if self._traceparent:
            headers.setdefault("traceparent", self._traceparent)
        body = options.get("body", b"")
        if "json" in options:
            body = encode(options["json"], "the request's body", "invalid_request")
            headers.setdefault("content-type", "application/json")
        if isinstance(body, str):
            body = body.encode()
        # Some servers answer 411 to these without a length.
        if body or method in ("POST", "PUT", "PATCH"):
            headers["content-length"] = str(len(body))
        return Request(method, _address(url, options.get("params", {})), headers, body)


def _address(url: str, params: Mapping[str, Any]) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.netloc:
        raise Failure("invalid_request", "the URL must start with http:// or https:// and a host")
    if "@" in parts.netloc:
        raise Failure("invalid_request", "the URL holds a user name; send credentials in a header")
    reserved = "%/?:@!$&'()*+,;=[]"
    query = "&".join(filter(None, [quote(parts.query, reserved), urlencode(params, doseq=True)]))
    return parts._replace(
        path=quote(parts.path or "/", reserved), query=query, fragment=""
    ).geturl()


def _statuses(given: object) -> list[int]:
    """Checked before anything is sent, since a slip would hide a doubt."""
    if not isinstance(given, Collection) or not all(isinstance(it, int) for it in given):
        raise TypeError("`in_doubt` takes statuses, such as [500] or range(500, 600)")
    return list(given)


def _may_have_acted(status: int, doubted: Collection[int]) -> bool:
    if status < 400:
        # These two ask for the same request elsewhere.
        return status not in (307, 308)
    # A proxy gives 502 and 504 without knowing what the server behind it did.
    return status in (502, 504) or status in doubted


def _finite_or_text(number: str) -> float | str:
    """An infinity, which `1e400` would become, would keep the details from being written."""
    return float(number) if math.isfinite(float(number)) else number


def _refusal(request: Request, response: Response) -> Failure:
    status = response.status
    body: Any = response.body[:_FAILURE_BODY_LIMIT].decode(errors="replace")
    try:
        body = json.loads(mend_surrogates(body), parse_constant=str, parse_float=_finite_or_text)
    except ValueError:
        pass
    details = {"status": status, "headers": response.headers, "body": body}
    return request.failure(f"http_{status}", f"the server answered {status}", details)
