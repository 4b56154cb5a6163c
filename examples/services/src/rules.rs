//! What things cost, and what is refused.

use axum::http::StatusCode;
use serde_json::{Value, json};

use crate::records::Records;
use crate::{Refusal, malformed, refusal, unknown};

const STOCK_OF_EACH: u64 = 10;

/// A product's name, and its price in cents.
pub fn product(sku: &str) -> Result<(&'static str, u64), Refusal> {
    match sku {
        "tea" => Ok(("Green tea", 450)),
        "mug" => Ok(("Mug", 900)),
        "teapot" => Ok(("Teapot", 3200)),
        _ => Err(unknown("product")),
    }
}

pub fn available(records: &Records, sku: &str) -> Result<u64, Refusal> {
    product(sku)?;
    let reservations = records.of("reservations").filter(|it| it["sku"] == sku);
    let reserved = reservations.filter_map(|it| it["quantity"].as_u64());
    Ok(STOCK_OF_EACH - reserved.sum::<u64>())
}

/// Refuses a new record, or fills in what the service adds to it.
pub fn admit(records: &Records, collection: &str, record: &mut Value) -> Result<(), Refusal> {
    match collection {
        "reservations" => {
            let sku = record["sku"].as_str().ok_or_else(|| malformed("sku"))?;
            let quantity = record["quantity"].as_u64();
            let quantity = quantity.ok_or_else(|| malformed("quantity"))?;
            if quantity > available(records, sku)? {
                return Err(refusal(StatusCode::CONFLICT, "there is not enough stock"));
            }
            record["cents"] = json!(product(sku)?.1 * quantity);
        }
        "charges" => {
            let card = record["card"].take();
            let card = card.as_str().ok_or_else(|| malformed("card"))?;
            if card.ends_with("0002") {
                let why = "the card was declined";
                return Err(refusal(StatusCode::PAYMENT_REQUIRED, why));
            }
        }
        "cars" if record["city"] == "Venice" => {
            return Err(refusal(StatusCode::CONFLICT, "there are no cars in Venice"));
        }
        "cars" => record["cents"] = json!(9_000),
        "flights" => record["cents"] = json!(18_000),
        "hotels" => record["cents"] = json!(36_000),
        "exports" => record["percent"] = json!(0),
        "imports" => {
            let known: Vec<_> = records.of("imports").flat_map(emails).collect();
            if emails(record).any(|email| known.contains(&email)) {
                return Err(refusal(StatusCode::CONFLICT, "a contact is there already"));
            }
        }
        "invoices" | "shipments" => {}
        _ => return Err(unknown("collection")),
    }
    Ok(())
}

fn emails(import: &Value) -> impl Iterator<Item = &Value> {
    let contacts = import["contacts"].as_array().into_iter().flatten();
    contacts.map(|contact| &contact["email"])
}
