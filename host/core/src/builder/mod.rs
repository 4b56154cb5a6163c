//! Makes workflows in Rust.
//!
//! The builder writes the document that a file would hold, and that document is loaded like any
//! other. So it can say all that a file can, nothing is checked until it is loaded, and then every
//! problem is reported at once. A method has the name of its key, except where Rust reserves the word.
//!
//! ```
//! # use backstitch_core::builder;
//! use std::time::Duration;
//!
//! use builder::{Input, Retry, Step, Workflow, expr};
//!
//! let checkout = Workflow::new("checkout")
//!     .plugin("shop", "./shop.wasm")
//!     .input("sku", Input::string())
//!     .input("quantity", Input::integer().keyword("minimum", 1).default(1))
//!     .step(
//!         "reserve",
//!         Step::uses("shop/reserve")
//!             .arg("sku", expr("inputs.sku"))
//!             .arg("quantity", expr("inputs.quantity")),
//!     )
//!     .step(
//!         "charge",
//!         Step::uses("shop/charge")
//!             .arg("cents", expr("steps.reserve.unit_price * inputs.quantity"))
//!             .retry(Retry::max(3).delay(Duration::from_millis(200)))
//!             .timeout(Duration::from_secs(10)),
//!     )
//!     .returns(expr("steps.charge.id"));
//! # use backstitch_core::load::{Catalog, Draft};
//! # let (name, text) = &checkout.files()[0];
//! # Draft::parse(name, |_| Ok(text.clone().into()))?.plan(&Catalog::unchecked())?;
//! # Ok::<(), backstitch_core::Diagnostics>(())
//! ```
//!
//! Strings mean what they mean in a file: `"order-${{ run.id }}"` is evaluated. Pass data from
//! outside your program as an input, or through [`literal`].

mod bodies;
mod call;
mod entries;
pub mod kind;
mod step;
mod value;
mod workflow;

pub use bodies::Body;
pub use call::{Call, Retry};
pub use step::{Child, Step};
pub use value::{Expr, Wait, expr, literal};
pub use workflow::{Input, Middleware, Plugin, Workflow};

pub use crate::load::Reuse;
pub use crate::plan::{Backoff, Level};
