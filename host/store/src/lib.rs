//! Where runs are kept: a few small traits, and three backends that implement them.
//!
//! `journal`, `inbox`, `permits` and `catalog` hold the traits, their types and their rules. A rule is
//! a pure function from stored rows to the writes that should follow. `sqlite`, `postgres` and
//! `memory` read those rows, ask the rule, and apply the writes atomically.
//!
//! This crate is an internal part of `backstitch`, whose API is the stable one.

mod catalog;
mod encoding;
mod error;
mod inbox;
mod journal;
mod keys;
mod memory;
mod permits;
mod pin;
mod postgres;
mod private;
mod sqlite;

pub use catalog::*;
pub use error::{Error, Result};
pub use inbox::*;
pub use journal::*;
pub use keys::*;
pub use memory::Memory;
pub use permits::*;
pub use pin::*;
pub use postgres::{Imported, Postgres};
pub use private::{create_private_file, create_private_folder};
pub use sqlite::Sqlite;

/// All that an engine needs of a store.
///
/// Each open store is one owner of runs. A write is atomic, and as durable as the store by the time
/// that it returns. One that takes a [`Claim`] fails with [`Error::Fenced`] if the run has been
/// claimed since.
pub trait Store: Journal + Claims + Notes + Segments + Inbox + Permits + Catalog + 'static {}

impl<T: Journal + Claims + Notes + Segments + Inbox + Permits + Catalog + 'static> Store for T {}

/// All that a server needs of a store. Every node sees a change as soon as its method has returned.
pub trait Tenancy: Store + Tenants + Tokens + Deployments + Schedules {}

impl<T: Store + Tenants + Tokens + Deployments + Schedules> Tenancy for T {}
