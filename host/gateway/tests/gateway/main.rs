//! The gateway, between real clients and real upstreams on loopback.

mod balancing;
mod config;
mod health;
mod hooks;
mod proxying;
mod reloading;
mod routing;
mod support;
mod telemetry;
mod upstream;
