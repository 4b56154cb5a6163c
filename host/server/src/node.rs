//! What all the requests and tenants of one node share.

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use backstitch_store::Tenancy;
use tokio_util::sync::CancellationToken;

use crate::activity::RunActivity;
use crate::hosting::NodeRuntime;
use crate::{Problem, Vault};

/// How a node is set up, beside its runtime.
pub struct Options {
    /// Decrypts tenants' secrets.
    pub vault: Arc<Vault>,
    /// The token for `/metrics`. Without one, nobody may read them.
    pub metrics_token: Option<String>,
    /// The largest JSON body, in bytes.
    pub max_body: u64,
    /// The largest bundle as it is uploaded, in bytes.
    pub max_bundle: u64,
    /// How many connections may be open. Further ones wait to be accepted.
    pub max_connections: usize,
    /// How long a client may take over its headers, or go without sending or reading any of a body.
    pub client_timeout: Duration,
    /// How long calls in flight get when the node is stopped.
    pub drain_timeout: Duration,
}

pub struct NodeState {
    pub options: Options,
    /// For tenants, tokens, versions and schedules. Runs are the runtime's, and go through `host`.
    pub store: Arc<dyn Tenancy>,
    pub host: NodeRuntime,
    pub activity: Arc<RunActivity>,
    /// Once this is cancelled, no work is accepted.
    pub draining: CancellationToken,
    /// Once this is cancelled, no request waits.
    pub stopping: CancellationToken,
}

impl NodeState {
    pub fn check_is_serving(&self) -> Result<(), Problem> {
        match self.draining.is_cancelled() {
            true => Err(Problem::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "this node is shutting down; try again",
            )),
            false => Ok(()),
        }
    }
}
