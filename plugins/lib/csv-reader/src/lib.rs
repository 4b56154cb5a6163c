//! Reads CSV files as people and spreadsheets write them, detecting the encoding, delimiter and
//! header.
//!
//! This is the `read` step of the standard `csv` plugin. It is a library so that it can also be
//! built natively and fuzzed, and it shares its record parser with the `write` step.

mod charset;
pub mod delimiter;
mod layout;
pub mod message;
mod read;
pub mod record;
mod types;

pub use read::{Cursor, Read};
