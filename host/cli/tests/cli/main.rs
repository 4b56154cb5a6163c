//! The real binary, with real plugins and real stores.

mod backups;
mod bundles;
mod cluster;
mod compatibility;
mod crashes;
mod docs;
mod examples;
mod halting;
mod https;
mod limits;
mod postgres;
mod privacy;
mod registries;
mod rehearsing;
mod rogues;
mod running;
mod saved_forms;
mod server;
mod services;
mod shared_paths;
mod sharing;
mod stores;
mod support;
mod terminal;
mod values;
mod verdicts;
