import pytest

from backstitch import Call, Failure, Request, Response, step
from backstitch.testing import Harness


def harness(response):
    return Harness(step(lambda: None), http=lambda request: response)


def test_a_request_is_encoded_and_traced():
    fake = harness(Response(201, b'{"id": 9007199254740993}'))
    fake.call.meta["traceparent"] = "00-1"
    response = fake.call.http.post(
        "https://shop.example.com/thé ?a=1%262#part",
        params={"b": "x&y"},
        headers={"X-Key": "k"},
        json="é",
    )
    assert response.json() == {"id": 2**53 + 1}
    headers = {
        "x-key": "k",
        "traceparent": "00-1",
        "content-type": "application/json",
        "content-length": "4",
    }
    url = "https://shop.example.com/th%C3%A9%20?a=1%262&b=x%26y"
    assert fake.requests == [Request("POST", url, headers, '"é"'.encode())]


def test_a_refusal_fails_unless_it_is_expected():
    http = harness(Response(404, b"gone")).call.http
    assert http.get("https://shop.example.com", check=False).text == "gone"
    with pytest.raises(Failure, match="^http_404: GET https://shop.example.com/: ") as raised:
        http.get("https://shop.example.com?key=hidden")
    assert raised.value.details == {"status": 404, "headers": {}, "body": "gone"}


@pytest.mark.parametrize("url", ["shop.example.com", "ftp://example.com", "http://a:b@example.com"])
def test_a_bad_url_is_not_sent(url):
    with pytest.raises(Failure, match="^invalid_request"):
        harness(Response(200)).call.http.get(url)


def test_an_unknown_option_is_not_dropped():
    with pytest.raises(TypeError, match="no option `data`"):
        harness(Response(200)).call.http.post("https://shop.example.com", data="lost")


def test_a_body_that_is_not_json_is_a_failure():
    with pytest.raises(Failure, match="^invalid_response"):
        Response(200, b"<html>").json()


@pytest.mark.parametrize(
    "method, status, is_in_doubt",
    [
        ("POST", 502, True),
        ("DELETE", 504, True),
        ("POST", 500, True),
        ("POST", 201, True),
        ("POST", 503, False),
        ("GET", 504, False),
        ("GET", 200, False),
    ],
)
def test_an_unsafe_request_that_may_have_acted_is_in_doubt(
    method: str, status: int, is_in_doubt: bool
) -> None:
    http = harness(Response(status, b"<html>")).call.http
    with pytest.raises(Failure) as raised:
        http.request(method, "https://shop.example.com", in_doubt=[500]).json()
    assert ("in_doubt" in (raised.value.details or {})) is is_in_doubt


def test_a_slip_in_the_statuses_is_found_before_sending() -> None:
    fake = harness(Response(500))
    with pytest.raises(TypeError, match="`in_doubt` takes statuses"):
        fake.call.http.post("https://shop.example.com", in_doubt=["5xx"])
    assert fake.requests == []


def test_half_of_a_surrogate_pair_spoils_no_answer():
    body = rb'["a\uD83D", "\ude00\ud83d\ude00", "\\ud83d"]'
    wanted = ["a\ufffd", "\ufffd😀", "\\ud83d"]
    assert Response(201, body).json() == wanted
    with pytest.raises(Failure) as raised:
        harness(Response(409, b"[1e400, %s]" % body)).call.http.get("https://shop.example.com")
    assert raised.value.details["body"] == ["1e400", wanted]


def test_a_long_id_reaches_the_result_and_the_undo():
    @step
    def order(call: Call, parent: int) -> list[int]:
        return [parent, call.http.post("https://shop.example.com").json()]

    @order.undo
    def cancel(call: Call, ids: list[int]) -> None:
        call.http.delete(f"https://shop.example.com/{ids[0]}/{ids[1]}")

    answer = Response(201, b"123456789012345678901")
    fake = Harness(order, {"parent": 10**20 + 1}, http=lambda request: answer)
    fake.undo(fake.run())
    assert fake.requests[1].url.endswith("/100000000000000000001/123456789012345678901")
