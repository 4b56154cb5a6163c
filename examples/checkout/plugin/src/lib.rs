//! A shop's three steps. Each makes one record, and takes it back by deleting it.

use backstitch_sdk::prelude::*;

/// Sets stock aside, and gives its price in `cents`.
#[derive(Deserialize, JsonSchema)]
struct Reserve {
    sku: String,
    quantity: u32,
}

impl Step for Reserve {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        let reservation = json!({"sku": self.sku, "quantity": self.quantity});
        create(call, "reservations", &reservation)
    }
}

/// Charges a card.
#[derive(Deserialize, JsonSchema)]
struct Charge {
    card: String,
    cents: u64,
}

impl Step for Charge {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        let charge = json!({"card": self.card, "cents": self.cents});
        create(call, "charges", &charge).map_err(|failure| match &*failure.code {
            "http_402" => Failure::new("declined", "the card was declined"),
            _ => failure,
        })
    }
}

/// Sends what was reserved.
#[derive(Deserialize, JsonSchema)]
struct Ship {
    reservation: String,
    address: String,
}

impl Step for Ship {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        let shipment = json!({"reservation": self.reservation, "address": self.address});
        create(call, "shipments", &shipment)
    }
}

/// Gives a step its undo, and a compensation for when its own request failed or timed out.
macro_rules! taken_back_from {
    ($step:ty, $collection:literal) => {
        impl Undo for $step {
            fn undo(self, call: &Call, _: Value) -> Result<()> {
                delete(call, $collection)
            }
        }

        impl Compensate for $step {
            fn compensate(self, call: &Call, reason: Failure) -> Result<Compensated<Value>> {
                // After these the request never reached the shop, and neither would another.
                if !matches!(&*reason.code, "denied" | "connection") || call.attempt > 1 {
                    delete(call, $collection)?;
                }
                Ok(Compensated::Done)
            }
        }
    };
}

taken_back_from!(Reserve, "reservations");
taken_back_from!(Charge, "charges");
taken_back_from!(Ship, "shipments");

plugin! { "reserve" => Reserve, "charge" => Charge, "ship" => Ship }

/// A record is named by the step's idempotency key. So a call that is repeated makes no second
/// one, and a record can be deleted even if the answer that announced it was lost.
fn url(call: &Call, collection: &str) -> Result<String> {
    #[derive(Deserialize)]
    struct Context {
        shop: String,
    }
    let Context { shop } = call.context()?;
    Ok(format!("{shop}/{collection}/{}", call.idempotency_key))
}

fn create(call: &Call, collection: &str, record: &Value) -> Result<Value> {
    http::put(url(call, collection)?)
        .json(record)?
        .send()?
        .json()
}

fn delete(call: &Call, collection: &str) -> Result<()> {
    http::delete(url(call, collection)?).send()?;
    Ok(())
}
