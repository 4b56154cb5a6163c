//! What a node does without being asked. Each chore repeats, so one that fails is only late.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use backstitch::Error;
use backstitch::hosting::Hosted;
use backstitch_core::Name;
use backstitch_store::News;

use crate::{Server, Settings, locked, schedule};

/// How late a parked run's timer may fire on an idle node.
const SWEEP: Duration = Duration::from_millis(200);

/// How many runs are woken at once.
const BATCH: usize = 256;

/// How long a run that is slow to recover holds up the next batch.
const BATCH_PATIENCE: Duration = Duration::from_millis(500);

/// How long a node with no free instance leaves a run for those that have one.
const HEAD_START: Duration = Duration::from_secs(2);

const HOUSEKEEPING: Duration = Duration::from_secs(5);
const LONGEST_BETWEEN_PRUNES: Duration = Duration::from_secs(10 * 60);

pub async fn repeat(server: Server) {
    let failed = |error: Error| {
        server.0.news.metrics.sweep_failures.inc();
        tracing::error!(%error, "a sweep failed, and will be repeated");
    };
    let sweep = async {
        let mut is_behind = false;
        loop {
            let woken = wake_due_runs(&server, is_behind).await.map_err(failed);
            is_behind = woken.is_ok_and(|woken| woken >= BATCH);
            match woken {
                Ok(_) if is_behind => {}
                // Nobody announces a timer.
                Ok(_) => {
                    _ = tokio::time::timeout(SWEEP, server.0.store.news(News::Work, SWEEP)).await
                }
                Err(()) => tokio::time::sleep(5 * SWEEP).await,
            }
        }
    };
    let keep_house = async {
        let mut pruned = HashMap::new();
        loop {
            tokio::time::sleep(HOUSEKEEPING).await;
            _ = tend_tenants(&server, &mut pruned).await.map_err(failed);
        }
    };
    tokio::join!(sweep, keep_house, schedule::repeat(server.clone()));
}

/// Recovers runs whose node died, fires timers and tries again the runs that were set aside.
async fn wake_due_runs(server: &Server, is_behind: bool) -> Result<usize, Error> {
    let due = server.0.host.due(BATCH).await?;
    if !due.is_empty() && !is_behind && server.0.host.is_full() {
        tokio::time::sleep(HEAD_START).await;
    }
    let (mut engines, mut wakes) = (HashMap::new(), Vec::new());
    for row in due {
        if !engines.contains_key(&row.tenant) {
            engines.insert(row.tenant.clone(), engine_of(server, &row.tenant).await);
        }
        let (engine, host) = (engines[&row.tenant].clone(), server.0.host.clone());
        wakes.push(tokio::spawn(async move {
            match engine {
                Ok(engine) => engine.wake(&row).await,
                Err(error) => host.set_aside(&row, &error).await,
            }
        }));
    }
    let woken = wakes.len();
    _ = tokio::time::timeout(BATCH_PATIENCE, futures::future::join_all(wakes)).await;
    Ok(woken)
}

async fn engine_of(server: &Server, tenant: &Name) -> Result<Hosted, Error> {
    if tenant.is_empty() {
        return Ok(server.0.operator.clone());
    }
    let record = server.0.store.tenant(tenant).await?;
    let record = record.ok_or_else(|| {
        Error::NotFound(format!(
            "its tenant is gone; clear it away with `tenant remove {tenant}`"
        ))
    })?;
    Ok(server.welcome(&record)?.engine.clone())
}

/// Forgets the tenants that were removed, takes on changes to the rest, and prunes their old runs.
async fn tend_tenants(server: &Server, pruned: &mut HashMap<Name, Instant>) -> Result<(), Error> {
    let began = crate::now();
    let known: HashMap<Name, Arc<_>> = locked(&server.0.tenants).clone();
    let records: HashMap<_, _> = server
        .0
        .store
        .tenants()
        .await?
        .into_iter()
        .map(|record| (record.name.clone(), record))
        .collect();
    pruned.retain(|name, _| records.contains_key(name));
    for (name, tenant) in known {
        tenant.indexes.forget_stale();
        match records.get(&name) {
            // One whose settings are damaged is reported when it is used.
            Some(record) => _ = server.welcome(record),
            None => {
                locked(&server.0.tenants).retain(|_, known| !Arc::ptr_eq(known, &tenant));
                tenant.engine.close();
            }
        }
    }
    for (name, record) in &records {
        if let Some(retention) = Settings::read(record)
            .ok()
            .and_then(|settings| settings.retention())
            && pruned
                .get(name)
                .is_none_or(|at| at.elapsed() >= (retention / 10).min(LONGEST_BETWEEN_PRUNES))
        {
            pruned.insert(name.clone(), Instant::now());
            let cutoff = began.saturating_sub(retention.as_micros().try_into().unwrap_or(u64::MAX));
            let runs = server.0.store.prune(name, cutoff).await?.runs;
            if runs > 0 {
                tracing::info!(tenant = &**name, runs, "pruned");
            }
        }
    }
    Ok(())
}
