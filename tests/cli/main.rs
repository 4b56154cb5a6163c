//! The root of every suite that drives the `backstitch` binary, with real plugins and real stores.
//!
//! The suites share one test binary, since each link is slow. It is the `cli` target of
//! `host/cli/Cargo.toml`, so that Cargo builds `backstitch` before it runs them.

#[path = "../cluster/mod.rs"]
mod cluster;
#[path = "../compatibility/mod.rs"]
mod compatibility;
#[path = "../examples/mod.rs"]
mod examples;
#[path = "../server/mod.rs"]
mod server;
#[path = "../support/mod.rs"]
mod support;

mod backups;
mod bundles;
mod crashes;
mod docs;
mod halting;
mod https;
mod limits;
mod postgres;
mod privacy;
mod registries;
mod registry_quirks;
mod rehearsing;
mod rogues;
mod running;
mod saved_forms;
mod services;
mod shared_paths;
mod sharing;
mod snapshots;
mod stores;
mod terminal;
mod values;
mod verdicts;
