"""The example in the guide."""

import pytest

from backstitch import Call, Failure, Response, Retry, step
from backstitch.testing import Harness

SHOP = "https://shop.example.com/reservations"


@step
def reserve(call: Call, sku: str, quantity: int = 1) -> int:
    """Reserves stock."""
    headers = {"idempotency-key": call.idempotency_key, "x-token": call.secret("SHOP_TOKEN")}
    try:
        response = call.http.post(SHOP, json={"sku": sku, "quantity": quantity}, headers=headers)
    except Failure as failure:
        if failure.code == "http_429":
            raise Retry(failure, after=5) from None
        raise
    return response.json()["id"]


@reserve.undo
def release(call: Call, reservation: int) -> None:
    call.http.delete(f"{SHOP}/{reservation}", headers={"x-token": call.secret("SHOP_TOKEN")})


def test_reserves_at_the_second_attempt_and_releases():
    answers = [Response(429), Response(201, b'{"id": 17}'), Response(204)]
    shop = Harness(
        reserve, {"sku": "tea"}, secrets={"SHOP_TOKEN": "t"}, http=lambda _: answers.pop(0)
    )
    with pytest.raises(Retry):
        shop.run()
    shop.undo(shop.run())
    assert (shop.requests[2].method, shop.requests[2].url) == ("DELETE", f"{SHOP}/17")
