//! The conformance plugin. ../README.md says what each step does.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use backstitch_sdk::host::Level;
use backstitch_sdk::prelude::*;

/// Gives back its value.
#[derive(Deserialize, JsonSchema)]
struct Echo {
    value: Value,
}

impl Step for Echo {
    type Output = Value;
    const READ_ONLY: bool = true;

    fn run(self, _: &Call) -> Result<Value> {
        Ok(self.value)
    }
}

#[derive(Deserialize, JsonSchema)]
struct Increment {
    number: i64,
}

impl Step for Increment {
    type Output = i64;

    fn run(self, _: &Call) -> Result<i64> {
        Ok(self.number + 1)
    }
}

#[derive(Deserialize, JsonSchema)]
struct Inspect {}

impl Step for Inspect {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        Ok(json!({
            "step": call.step,
            "options": call.options::<Value>()?,
            "context": call.context::<Value>()?,
            "meta": call.meta::<Value>()?,
            "run_id": call.run_id,
            "path": call.path,
            "attempt": call.attempt,
            "idempotency_key": call.idempotency_key,
        }))
    }
}

#[derive(Deserialize, JsonSchema)]
struct Act {
    answer: String,
    #[serde(default)]
    value: Value,
}

impl Act {
    fn refuse(&self, details: &Value) -> Result<()> {
        let failure = Failure::new("declined", "nö 💳").with_details(details.clone());
        match &*self.answer {
            "failed" => Err(failure),
            "doubt" => Err(failure.in_doubt()),
            "retry" => Err(failure.retry_after(Duration::from_millis(1500))),
            "pending" => Err(Failure::pending()),
            "error" => Err(std::io::Error::other("out of téa"))?,
            "crash" => panic!("out of téa"),
            _ => Ok(()),
        }
    }
}

impl Step for Act {
    type Output = Outcome<Value>;

    fn run(self, _: &Call) -> Result<Outcome<Value>> {
        self.refuse(&self.value)?;
        Ok(match &*self.answer {
            "halt" => Outcome::Halt(self.value),
            "expand" => Outcome::Expand {
                value: self.value,
                steps: json!({"next": {"collect": 1}}),
            },
            _ => Outcome::Done(self.value),
        })
    }
}

impl Compensate for Act {
    fn compensate(self, _: &Call, reason: Failure) -> Result<Compensated<Value>> {
        let seen =
            json!({"code": reason.code, "message": reason.message, "details": reason.details});
        self.refuse(&seen)?;
        Ok(match &*self.answer {
            "recovered" => Compensated::Recovered(seen),
            _ => Compensated::Done,
        })
    }
}

impl Undo for Act {
    fn undo(self, _: &Call, result: Value) -> Result<()> {
        self.refuse(&result)
    }
}

#[derive(Deserialize, JsonSchema)]
struct Log {
    message: String,
}

impl Step for Log {
    type Output = ();

    fn run(self, _: &Call) -> Result<()> {
        for level in [
            Level::Trace,
            Level::Debug,
            Level::Info,
            Level::Warn,
            Level::Error,
        ] {
            host::log(level, &self.message);
        }
        println!("{}", self.message);
        Ok(())
    }
}

#[derive(Deserialize, JsonSchema)]
struct Secret {
    name: String,
}

impl Step for Secret {
    type Output = String;

    fn run(self, _: &Call) -> Result<String> {
        host::secret(&self.name)
    }
}

#[derive(Deserialize, JsonSchema)]
struct Note {
    key: String,
    save: Vec<u8>,
}

impl Step for Note {
    type Output = Option<Vec<u8>>;

    fn run(self, _: &Call) -> Result<Self::Output> {
        let before = host::load(&self.key);
        host::save(&self.key, &self.save)?;
        Ok(before)
    }
}

impl Undo for Note {
    fn undo(self, _: &Call, _: Option<Vec<u8>>) -> Result<()> {
        Ok(())
    }
}

#[derive(Deserialize, JsonSchema)]
struct Wrap {
    value: Value,
}

impl Step for Wrap {
    type Output = Value;
    const READ_ONLY_UNLESS: &'static [&'static str] = &["value"];

    fn run(self, _: &Call) -> Result<Value> {
        host::run_body(&self.value)
    }
}

#[derive(Deserialize, JsonSchema)]
struct Random {}

impl Step for Random {
    type Output = f64;
    const READ_ONLY: bool = true;

    fn run(self, _: &Call) -> Result<f64> {
        Ok(RandomState::new().hash_one(()) as f64 / u64::MAX as f64)
    }
}

#[derive(Deserialize, JsonSchema)]
struct SendRequest {
    method: String,
    url: String,
    body: String,
    in_doubt: Option<Vec<u16>>,
}

impl Step for SendRequest {
    type Output = Value;

    fn run(self, _: &Call) -> Result<Value> {
        let request = http::Request::new(self.method, self.url).header("X-Asked", "yes");
        let response = request
            .in_doubt(self.in_doubt.unwrap_or_default())
            .body(self.body)
            .send()?;
        Ok(json!({
            "status": response.status(),
            "answered": response.header("x-answered"),
            "body": response.text()?,
        }))
    }
}

#[derive(Deserialize, JsonSchema)]
struct Decode {
    method: String,
    url: String,
}

impl Step for Decode {
    type Output = Value;

    fn run(self, _: &Call) -> Result<Value> {
        http::Request::new(self.method, self.url).send()?.json()
    }
}

#[derive(Deserialize, JsonSchema)]
struct Follow {
    url: String,
}

impl Step for Follow {
    type Output = u16;

    fn run(self, _: &Call) -> Result<u16> {
        let response = http::post(self.url).send()?;
        let page = response.header("location").unwrap_or_default();
        Ok(http::get(page).send()?.status())
    }
}

plugin! {
    "echo" => Echo,
    "increment" => Increment,
    "inspect" => Inspect,
    "act" => Act,
    "log" => Log,
    "secret" => Secret,
    "note" => Note,
    "wrap" => Wrap,
    "random" => Random,
    "send" => SendRequest,
    "decode" => Decode,
    "follow" => Follow,
}
