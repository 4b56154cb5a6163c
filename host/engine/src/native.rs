//! Steps written in Rust, which run in the embedder's process, outside any sandbox.
//!
//! Workflows use them like any plugin's, with no declaration.
//!
//! ```
//! use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
//!
//! use backstitch::native::{Call, Step};
//! use backstitch::{Engine, Start, Status};
//! use serde_json::json;
//!
//! static STOCK: AtomicI64 = AtomicI64::new(10);
//!
//! # #[tokio::main] async fn main() -> Result<(), backstitch::Error> {
//! let reserve = Step::new(async |call: Call| Ok(json!(STOCK.fetch_sub(call.arg("quantity")?, SeqCst))))
//!     .undo(async |call: Call, _result| Ok(_ = STOCK.fetch_add(call.arg("quantity")?, SeqCst)));
//! let engine = Engine::builder().step("shop/reserve", reserve).build().await?;
//!
//! let workflow = engine.load_text("order.yaml", "
//!     steps:
//!       reserve: {uses: shop/reserve, with: {quantity: 3}}
//!       charge: {flunk: declined, wait_for: reserve}
//! ").await?;
//! let run = engine.start(&workflow, Start::new()).await?.wait().await?;
//! assert_eq!((run.status, STOCK.load(SeqCst)), (Status::Failed, 10));
//! # Ok(()) }
//! ```

pub use backstitch_runtime::native::{Call, Compensation, Outcome, Step};
