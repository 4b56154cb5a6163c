//! The data formats that the standard plugins share: exact JSON, lines of text and pages of rows.

pub mod args;
pub mod json;
pub mod page;
pub mod text;

/// The engine's default limit for one value, in bytes.
pub const MAX_VALUE: u64 = 64 << 20;
