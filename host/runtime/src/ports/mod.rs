//! The traits through which a host decides how runs are driven. The driver knows no host.
//!
//! | port | decides | set for |
//! | --- | --- | --- |
//! | [`Scheduler`] | which threads execute a call, and when it gets an instance | a tenant |
//! | [`Residency`] | whether a run stays in this process, and who retries it after a failure | a tenant |
//! | [`Compiler`] | where a plugin is compiled | a tenant |
//! | [`GrantSource`] | which grants, secrets and services a run has | a tenant |
//! | [`Monitor`] | who sees updates and spans | a tenant |
//! | [`Executor`](crate::Executor) | whether a call is made, mocked or repeated | a run |
//! | [`Clock`] | the time | a run |
//! | [`WaitHandler`] | whether anything ends a run's wait early | a run |
//!
//! A tenant's ports are in [`Ports`], and a run's in [`DriveOptions`](crate::DriveOptions).

mod clock;
mod compiler;
mod grant_source;
mod monitor;
mod residency;
mod scheduler;
mod wait_handler;

use std::sync::Arc;

pub use clock::{CLOCK_TOLERANCE, Clock, SystemClock};
pub use compiler::{Compiled, Compiler};
pub use grant_source::{GrantSource, Granted};
pub use monitor::Monitor;
pub use residency::{HostState, LockPoller, LockWaiter, Residency};
pub(crate) use scheduler::Permit;
pub use scheduler::{PermitState, Resource, Scheduler};
pub(crate) use wait_handler::KeepWaiting;
pub use wait_handler::WaitHandler;

/// The ports of one tenant.
#[derive(Clone)]
#[expect(missing_docs, reason = "each trait describes its port")]
pub struct Ports {
    pub scheduler: Arc<dyn Scheduler>,
    pub residency: Arc<dyn Residency>,
    pub compiler: Arc<dyn Compiler>,
    pub grants: Arc<dyn GrantSource>,
    pub monitor: Arc<dyn Monitor>,
}
