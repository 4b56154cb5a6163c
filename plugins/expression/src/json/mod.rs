//! Values as JSON, with every digit of every number.

mod read;
mod write;

pub use read::{fromjson, scope};
pub use write::{text, tojson, write};
