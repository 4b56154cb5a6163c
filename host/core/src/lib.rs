//! Values, the workflow language, its planner, diagnostics and drawings.
//!
//! Nothing here does I/O, reads a clock or runs a plugin. This crate is an
//! internal part of `backstitch`, whose API is the stable one.

pub mod builder;
pub mod diagnostic;
pub mod document;
pub mod draw;
pub mod expression;
mod failure;
mod format;
pub mod json;
pub mod load;
pub mod plan;
mod schema;
pub mod units;

pub use diagnostic::Diagnostics;
pub use failure::{Failure, code};
pub use format::json_schema;
pub use json::Json;

/// A name that is cheap to copy: of a step, a plugin, an input or a key.
pub type Name = std::sync::Arc<str>;
