//! One tenant's runtime on this node.

use std::sync::Arc;

use backstitch_runtime::ports::Residency;
use backstitch_runtime::{Error, Runtime};
use backstitch_store::RunRow;
use futures::TryFutureExt;
use tokio::sync::oneshot;

use super::account::{Account, Terms};
use super::scheduler::TenantScheduler;

/// A [`Runtime`] with a server's ports, and the server's own access to those. Clones share it.
#[derive(Clone)]
pub struct HostedRuntime {
    pub(super) runtime: Arc<Runtime>,
    pub(super) account: Arc<Account>,
    pub(super) scheduler: Arc<TenantScheduler>,
    pub(super) residency: Arc<dyn Residency>,
}

impl std::ops::Deref for HostedRuntime {
    type Target = Runtime;

    fn deref(&self) -> &Runtime {
        &self.runtime
    }
}

impl HostedRuntime {
    pub fn set_terms(&self, terms: Terms) {
        self.account.set_terms(terms);
    }

    /// Starts a task on the tenant's share of the CPU.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.scheduler.spawn_task(Box::pin(task));
    }

    /// Awaits `work` on the tenant's share of the CPU. Dropping the future cancels the work.
    pub fn serve<F: Future<Output: Send> + Send + 'static>(
        &self,
        work: F,
    ) -> impl Future<Output = Result<F::Output, Error>> + use<F> {
        let ((mut reply, output), work) = (oneshot::channel(), Box::pin(work));
        self.scheduler.spawn_task(async move {
            tokio::select! {
                biased;
                () = reply.closed() => {}
                output = work => drop(reply.send(output)),
            }
        });
        output.map_err(|_| Error::Unavailable("a request broke off; try again".into()))
    }

    /// Whether it has calls that wait for nothing but its own quota.
    pub fn is_past_call_quota(&self) -> bool {
        self.scheduler.is_past_call_quota()
    }

    /// Wakes a run that is due. If that fails, it is retried later.
    pub async fn wake_or_retry_later(&self, row: &RunRow) {
        if let Err(error) = self.runtime.wake(row).await {
            self.residency.retry_later(&row.id, &error);
        }
    }
}
