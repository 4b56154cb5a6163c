//! What a node does without being asked. Each job repeats, so one that fails is only late.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use backstitch_core::Name;
use backstitch_runtime::{Error, local};

use crate::hosting::HostedRuntime;
use crate::{Server, TenantSettings, locked, schedule};

/// How late a parked run's timer may fire on an idle node.
const SWEEP: Duration = Duration::from_millis(200);

/// How many runs are woken at once.
const BATCH: usize = 256;

/// How long a run that is slow to recover holds up the next batch.
const BATCH_TIMEOUT: Duration = Duration::from_millis(500);

/// How long a node with no free instance leaves a run for those that have one.
const BUSY_NODE_DELAY: Duration = Duration::from_secs(2);

const HOUSEKEEPING: Duration = Duration::from_secs(5);
const LONGEST_BETWEEN_PRUNES: Duration = Duration::from_secs(10 * 60);

pub async fn repeat(server: Server) {
    let failed = |error: Error| {
        server.node.activity.metrics.sweep_failures.inc();
        tracing::error!(%error, "a sweep failed, and will be repeated");
    };
    let sweep = async {
        let (operator, mut is_behind) = (server.node.host.operator(), false);
        loop {
            let woken = wake_due_runs(&server, &operator, is_behind)
                .await
                .map_err(failed);
            is_behind = woken.is_ok_and(|woken| woken >= BATCH);
            match woken {
                Ok(_) if is_behind => {}
                // Nothing announces that a timer is due, so this also times out.
                Ok(_) => server.node.host.wait_for_due(SWEEP).await,
                Err(()) => tokio::time::sleep(5 * SWEEP).await,
            }
        }
    };
    let housekeeping = async {
        let mut pruned = HashMap::new();
        loop {
            tokio::time::sleep(HOUSEKEEPING).await;
            _ = maintain_tenants(&server, &mut pruned).await.map_err(failed);
        }
    };
    tokio::join!(sweep, housekeeping, schedule::repeat(server.clone()));
}

/// Recovers runs whose node died, fires timers and tries again the runs that were set aside.
async fn wake_due_runs(
    server: &Server,
    operator: &HostedRuntime,
    is_behind: bool,
) -> Result<usize, Error> {
    let due = server.node.host.due(BATCH).await?;
    if !due.is_empty() && !is_behind && server.node.host.is_full() {
        tokio::time::sleep(BUSY_NODE_DELAY).await;
    }
    let (mut runtimes, mut wakes) = (HashMap::new(), Vec::new());
    for row in due {
        if !runtimes.contains_key(&row.tenant) {
            runtimes.insert(
                row.tenant.clone(),
                runtime_of(server, operator, &row.tenant).await,
            );
        }
        let (runtime, node) = (runtimes[&row.tenant].clone(), server.node.clone());
        wakes.push(tokio::spawn(async move {
            match runtime {
                Ok(runtime) => runtime.wake_or_retry_later(&row).await,
                Err(error) => node.host.retry_later(&row, &error).await,
            }
        }));
    }
    let woken = wakes.len();
    _ = tokio::time::timeout(BATCH_TIMEOUT, futures::future::join_all(wakes)).await;
    Ok(woken)
}

async fn runtime_of(
    server: &Server,
    operator: &HostedRuntime,
    tenant: &Name,
) -> Result<HostedRuntime, Error> {
    if &**tenant == local::TENANT {
        return Ok(operator.clone());
    }
    let record = server.node.store.tenant(tenant).await?;
    let record = record.ok_or_else(|| {
        Error::NotFound(format!(
            "its tenant is gone; clear it away with `tenant remove {tenant}`"
        ))
    })?;
    Ok(server.sync_tenant(&record)?.runtime.clone())
}

/// Forgets the tenants that were removed, takes on changes to the rest, and prunes their old runs.
async fn maintain_tenants(
    server: &Server,
    pruned: &mut HashMap<Name, Instant>,
) -> Result<(), Error> {
    let read_at = Instant::now();
    let known: HashMap<Name, Arc<_>> = locked(&server.tenants).clone();
    let records: HashMap<_, _> = server
        .node
        .store
        .tenants()
        .await?
        .into_iter()
        .map(|record| (record.name.clone(), record))
        .collect();
    pruned.retain(|name, _| records.contains_key(name));
    for (name, tenant) in known {
        tenant.step_lists.forget_stale();
        match records.get(&name) {
            // One whose settings are damaged is reported when it is used.
            Some(record) => _ = server.sync_tenant(record),
            None => {
                locked(&server.tenants).retain(|_, known| !Arc::ptr_eq(known, &tenant));
                server.node.host.close(&tenant.runtime);
            }
        }
    }
    for (name, record) in &records {
        if let Some(retention) = TenantSettings::read(record)
            .ok()
            .and_then(|settings| settings.retention())
            && pruned
                .get(name)
                .is_none_or(|at| at.elapsed() >= (retention / 10).min(LONGEST_BETWEEN_PRUNES))
        {
            pruned.insert(name.clone(), Instant::now());
            // Count from when the setting was read, since it may have been raised meanwhile.
            let older_than = retention.saturating_add(read_at.elapsed());
            let runs = server.node.host.runs_of(name).prune(older_than).await?.runs;
            if runs > 0 {
                tracing::info!(tenant = &**name, runs, "pruned");
            }
        }
    }
    Ok(())
}
