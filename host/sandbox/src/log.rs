//! One entry of a call's log.

use crate::Level;

/// One message, or one line of output. It may hold control characters.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallLog {
    /// `info` for stdout, and `warn` for stderr.
    pub level: Level,
    /// Where it was written.
    pub source: LogSource,
    /// With secrets masked.
    pub message: String,
}

/// Where a [`CallLog`] was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogSource {
    /// `host.log`.
    Log,
    /// The plugin's standard output.
    Stdout,
    /// The plugin's standard error.
    Stderr,
    /// The sandbox's notice that later logs were dropped. It is always the last.
    Cut,
}
