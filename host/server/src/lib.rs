//! Backstitch's multi-tenant server.
//!
//! A [`Server`] is one node. All that nodes must agree on is in the store, so any of them answers any
//! request. A [`Tenant`] is what a request acts as, and [`Admin`] is what the operator's commands use.
//!
//! This crate is an internal part of the `backstitch` command.

mod activity;
mod api;
mod dashboard;
mod gateway;
mod hosting;
mod listen;
mod metrics;
mod node;
mod problem;
mod schedule;
mod serve;
mod server;
mod step_list;
mod sweep;
mod telemetry;
mod tenants;
mod vault;
pub mod wire;

pub use backstitch_gateway::Tls;
pub use hosting::{CompilerCommand, compile_for_parent};
pub use node::Options;
pub use problem::Problem;
pub use server::Server;
pub use telemetry::Telemetry;
pub use tenants::{Admin, Quotas, Tenant, TenantSettings};
pub use vault::Vault;

use backstitch_machine::Time;
use backstitch_runtime::ports::{Clock, SystemClock};

fn locked<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}

fn now() -> Time {
    SystemClock.now()
}

fn random<const N: usize>() -> Result<[u8; N], backstitch_runtime::Error> {
    let mut bytes = [0; N];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes).map_err(|_| {
        backstitch_runtime::Error::Unavailable("the system gives no randomness".into())
    })?;
    Ok(bytes)
}

/// A time from the store.
pub fn timestamp(time: Time) -> jiff::Timestamp {
    jiff::Timestamp::from_microsecond(time.cast_signed()).unwrap_or_default()
}
