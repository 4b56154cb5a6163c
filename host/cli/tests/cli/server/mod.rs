//! `backstitch serve`, over HTTP on loopback.

mod access;
mod api;
mod bounds;
mod commands;
pub mod node;
mod quotas;
mod recovery;
mod telemetry;
