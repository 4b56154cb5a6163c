//! The examples in the guide.

use backstitch_sdk::prelude::*;

/// Reserves stock.
#[derive(Deserialize, JsonSchema)]
struct Reserve {
    sku: String,
}

impl Step for Reserve {
    type Output = u64;

    fn run(self, call: &Call) -> Result<u64> {
        http::post("https://shop.example.com/reservations")
            .header("idempotency-key", &call.idempotency_key)
            .json(&json!({"sku": self.sku}))?
            .send()?
            .json()
    }
}

impl Undo for Reserve {
    fn undo(self, _: &Call, id: u64) -> Result<()> {
        http::delete(format!("https://shop.example.com/reservations/{id}")).send()?;
        Ok(())
    }
}

plugin! { "reserve" => Reserve }

use backstitch_sdk::testing::Harness;

#[test]
fn a_reservation_is_released() {
    let mut step = Harness::new(plugin(), "reserve", json!({"sku": "tea"}))
        .http(|_| Ok(http::Response::new(201, "17")));
    assert_eq!(step.run(), Ok(Outcome::Done(json!(17))));
    step.undo(&json!(17)).unwrap();
    assert_eq!(step.requests()[1].method, "DELETE");
}
