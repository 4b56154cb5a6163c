//! The real binary, with real plugins and real stores.

mod bundles;
mod cluster;
mod crashes;
mod examples;
mod halting;
mod privacy;
mod registries;
mod rehearsing;
mod rogues;
mod running;
mod saved_forms;
mod server;
mod services;
mod sharing;
mod stores;
mod support;
mod terminal;
