//! What steps wait on, and how events change it.

mod call;
mod control;
mod interrupts;
mod leftovers;
mod requests;
mod shared;
mod site;
mod slots;
mod tasks;
mod timers;
mod zones;

pub(super) use call::{Answer, Role};
pub(super) use shared::{Cause, State};
pub(super) use site::{Detail, Key, Site};
pub(super) use slots::Limiter;
pub(super) use tasks::{Boxed, Crew, World, locked};
pub(super) use timers::Alarm;
pub(super) use zones::{Catch, ROOT, Stopped, ZoneId};

/// For keys that the run itself counts out, so that nobody can make them collide.
pub(super) type Numbered<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;
