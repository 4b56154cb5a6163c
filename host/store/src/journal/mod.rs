//! A run's journal.

mod paging;
mod segments;

pub(crate) use paging::*;
pub use segments::*;
