//! What goes into a run and what comes out.

mod command;
mod event;
mod notice;
mod report;

pub use command::*;
pub use event::*;
pub use notice::*;
pub use report::*;

/// Microseconds since the Unix epoch.
pub type Time = u64;

/// Pairs a [`Command`] with the [`Event`] that answers it.
pub type Ticket = u64;
