//! The runtime's [ports](backstitch_runtime::ports) for a server: many tenants over one sandbox and
//! one store, none of which may starve another.

mod account;
mod backoff;
mod clock;
mod compile;
mod cpu;
mod lock_queue;
mod node_runtime;
mod recent;
mod residency;
mod scheduler;
#[cfg(test)]
mod sharing;
mod slots;
mod tenant;

pub use account::Terms;
pub use compile::{CompilerCommand, compile_for_parent};
pub use node_runtime::NodeRuntime;
pub use tenant::HostedRuntime;
