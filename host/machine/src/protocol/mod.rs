//! What goes into a run and what comes out.

mod arguments;
mod command;
mod effect;
mod event;
mod notice;
mod report;
mod site;
mod tagging;

pub use arguments::*;
pub use command::*;
pub use effect::Effect;
pub(crate) use effect::{EffectFlags, NextAction, RollbackAction, UndoEntry, UndoHandler};
pub use event::*;
pub use notice::*;
pub use report::*;
pub(crate) use site::{CallSite, IdempotencyKey};

/// Microseconds since the Unix epoch.
pub type Time = u64;

/// Pairs a [`Command`] with the [`Event`] that answers it.
pub type Ticket = u64;
