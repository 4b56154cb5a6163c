//! What requests and health checks tell of themselves: spans, events in them, and metrics.

mod body;
mod check;
mod metrics;
mod trace;

pub use check::Check;
pub use metrics::Metrics;
pub use trace::{Side, Trace};

/// The `tracing` target of the events that a span has only a few of.
pub const MILESTONES: &str = "backstitch_gateway::milestones";

/// The target of those that come with every chunk or frame.
const FLOW: &str = "backstitch_gateway::flow";

fn milliseconds(duration: std::time::Duration) -> f64 {
    duration.as_micros() as f64 / 1e3
}
