//! One routing table for both directions: named services going out, and host routing coming in.
//!
//! A [`Config`] is the operator's file. A [`Gateway`] keeps its services' targets checked, and
//! sends plugins' requests to them. A [`Front`] listens for its routes, and hands those that lead to
//! a run to a [`Backend`].
//!
//! This crate is an internal part of `backstitch`.

mod config;
mod front;
mod gateway;
mod health;
mod service;
mod target;
mod telemetry;

pub use backstitch_net::{Body, SERVICE_NAME_RULE, Services, is_service_name};
pub use config::{Action, Algorithm, Config, Hook, Scope};
pub use front::{Backend, Bounds, Delivery, Front, Impatient, Tls, TraceContext};
pub use gateway::{Gateway, ServiceStatus};
pub use target::{State, TargetStatus};
pub use telemetry::MILESTONES;

fn locked<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
