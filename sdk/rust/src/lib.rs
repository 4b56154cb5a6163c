//! Write Backstitch plugins in Rust.
//!
//! A step is a type: its fields are the arguments and its doc comment is the description.
//! Implement [`Step`], add [`Undo`] or [`Compensate`] where they apply, and list it in [`plugin!`].
//!
//! ```
//! use backstitch_sdk::prelude::*;
//!
//! /// Reserves stock.
//! #[derive(Deserialize, JsonSchema)]
//! struct Reserve {
//!     sku: String,
//! }
//!
//! impl Step for Reserve {
//!     type Output = u64;
//!
//!     fn run(self, call: &Call) -> Result<u64> {
//!         http::post("https://shop.example.com/reservations")
//!             .header("idempotency-key", &call.idempotency_key)
//!             .json(&json!({"sku": self.sku}))?
//!             .send()?
//!             .json()
//!     }
//! }
//!
//! impl Undo for Reserve {
//!     fn undo(self, _: &Call, id: u64) -> Result<()> {
//!         http::delete(format!("https://shop.example.com/reservations/{id}")).send()?;
//!         Ok(())
//!     }
//! }
//!
//! plugin! { "reserve" => Reserve }
//!
//! // Natively, steps run against a fake host.
//! let mut reserve = backstitch_sdk::testing::Harness::new(plugin(), "reserve", json!({"sku": "tea"}))
//!     .http(|_| Ok(http::Response::new(201, "17")));
//! assert_eq!(reserve.run(), Ok(Outcome::Done(json!(17))));
//! reserve.undo(&json!(17)).unwrap();
//! assert_eq!(reserve.requests()[1].url, "https://shop.example.com/reservations/17");
//! ```

mod call;
mod encode;
mod failure;
pub mod host;
pub mod http;
mod plugin;
mod step;
mod surrogates;
#[cfg(not(target_family = "wasm"))]
pub mod testing;
mod verbatim;
#[cfg(any(target_family = "wasm", feature = "lint"))]
#[cfg_attr(
    feature = "lint",
    allow(unused, reason = "built natively only to be linted")
)]
mod wasm;

pub use call::Call;
pub use failure::{Failure, Result};
pub use plugin::{Plugin, StepInfo};
pub use step::{Compensate, Compensated, Outcome, Output, ResultOf, Step, Undo};
pub use surrogates::mend_surrogates;

#[cfg(not(target_family = "wasm"))]
use testing::fake as sys;
#[cfg(target_family = "wasm")]
use wasm as sys;

/// What nearly every plugin imports.
pub mod prelude {
    pub use schemars::JsonSchema;
    pub use serde::{Deserialize, Serialize};
    pub use serde_json::{Value, json};

    pub use crate::{
        Call, Compensate, Compensated, Failure, Outcome, Result, Step, Undo, host, http, plugin,
    };
}

/// What [`plugin!`] expands to. Not a stable interface.
#[doc(hidden)]
pub mod __private {
    pub use crate::plugin::{Entry, HasCompensate, HasUndo, Missing, Probe, assemble};
    #[cfg(target_family = "wasm")]
    pub use crate::wasm::{Exported, bindings};
}
