//! `backstitch serve`, over HTTP on loopback.

mod access;
mod api;
mod bounds;
mod commands;
mod gateway;
pub mod node;
mod quotas;
mod recovery;
mod telemetry;
mod traces;
