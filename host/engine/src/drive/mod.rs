//! Drives runs on tokio. Each run that is moving has one task, its driver, which feeds the state
//! machine, writes the journal and carries out commands.

mod context;
mod direct;
mod driver;
mod handle;
mod journal;
mod launch;
mod orders;
mod registry;
mod rehearse;
mod work;

pub(crate) use context::Context;
pub use handle::RunHandle;
pub use journal::is_damage;
pub(crate) use journal::{Header, patiently, replay, replay_some};
pub(crate) use launch::Launch;
pub(crate) use orders::Order;
pub(crate) use registry::Drivers;

/// How often the store is asked for news from other processes: requests, answers, locks and statuses.
pub(crate) const POLL: std::time::Duration = std::time::Duration::from_millis(50);
