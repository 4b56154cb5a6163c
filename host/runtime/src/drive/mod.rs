//! Drives runs on tokio. Each run that is moving has one task, its driver, which feeds the state
//! machine, writes the journal and carries out commands.

mod context;
mod damage;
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
pub(crate) use damage::damaged_pin;
pub use damage::is_damage;
pub use handle::RunHandle;
pub(crate) use journal::{Header, patiently, replay, replay_some};
pub(crate) use launch::Launch;
pub(crate) use orders::Order;
pub(crate) use registry::Drivers;

/// How often the store is asked for news from other processes: requests, answers, locks and statuses.
pub(crate) const POLL: std::time::Duration = std::time::Duration::from_millis(50);

/// A clock that is set back by less than this, in microseconds, is waited for.
pub(crate) const CLOCK_TOLERANCE: backstitch_machine::Time = 1_000_000;
