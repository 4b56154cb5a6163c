//! Backstitch's multi-tenant server.
//!
//! A [`Server`] is one node. All that nodes must agree on is in the store, so any of them answers any
//! request. A [`Tenant`] is what a request acts as, and [`Admin`] is what the operator's commands use.
//!
//! This crate is an internal part of the `backstitch` command.

mod api;
mod dashboard;
mod gateway;
mod index;
mod listen;
mod metrics;
mod news;
mod problem;
mod schedule;
mod server;
mod sweep;
mod telemetry;
mod tenants;
pub mod wire;

pub use backstitch_gateway::Tls;
pub use gateway::ServiceList;
pub use problem::Problem;
pub use server::{Options, Server};
pub use telemetry::Telemetry;
pub use tenants::{Admin, Quotas, Settings, Tenant, Vault};

use backstitch_machine::Time;

fn locked<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}

fn now() -> Time {
    jiff::Timestamp::now().as_microsecond().max(0) as Time
}

/// A time from the store.
pub fn timestamp(time: Time) -> jiff::Timestamp {
    jiff::Timestamp::from_microsecond(time.cast_signed()).unwrap_or_default()
}
