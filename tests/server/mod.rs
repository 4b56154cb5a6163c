//! `backstitch serve`, over HTTP on loopback.

mod access;
mod api;
mod bounds;
mod commands;
mod gateway;
mod quotas;
mod recovery;
mod telemetry;
mod traces;
