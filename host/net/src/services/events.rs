//! The `tracing` targets of services' spans and events.
//!
//! Operators filter their logs by these names, so they do not follow the crate's module paths.

/// Events that occur a few times for each request or health check.
pub const MILESTONES: &str = "backstitch_gateway::milestones";

/// Events that occur for every body chunk or WebSocket frame.
pub const FLOW: &str = "backstitch_gateway::flow";

/// Changes in a target's health.
pub const TARGET_HEALTH: &str = "backstitch_gateway::target";

/// The `gateway.request` span.
pub const REQUEST_SPAN: &str = "backstitch_gateway::telemetry::trace";

/// The `gateway.check` span.
pub const CHECK_SPAN: &str = "backstitch_gateway::telemetry::check";

/// The value of an event's `ms` field.
pub fn milliseconds(duration: std::time::Duration) -> f64 {
    duration.as_micros() as f64 / 1e3
}
