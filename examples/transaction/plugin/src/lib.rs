//! A wrapper that commits a transaction if its body succeeds, and abandons it if not.

use backstitch_sdk::prelude::*;

/// Runs the body in a transaction, whose URL it gets as `args.transaction`.
#[derive(Deserialize, JsonSchema)]
struct Transaction {
    /// The bank's origin.
    bank: String,
}

impl Transaction {
    /// The same after a crash, so the call that is then made again finds its transaction.
    fn url(&self, call: &Call) -> String {
        format!("{}/transactions/{}", self.bank, call.idempotency_key)
    }
}

impl Step for Transaction {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        let url = self.url(call);
        http::put(&url).send()?;
        host::save("begun", &[])?;
        let result = host::run_body(&json!({"transaction": url}))?;
        http::post(format!("{url}/commit")).send()?;
        Ok(result)
    }
}

/// Abandoning here, and not in `run`, covers a trap and a timeout too.
impl Compensate for Transaction {
    fn compensate(self, call: &Call, _: Failure) -> Result<Compensated<Value>> {
        // Without the note, the body never ran and there is nothing to take back.
        if host::load("begun").is_some() {
            http::delete(self.url(call)).send()?;
        }
        Ok(Compensated::Done)
    }
}

plugin! { "transaction" => Transaction }
