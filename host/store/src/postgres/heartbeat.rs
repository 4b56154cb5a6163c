//! Renews the lease and listens for news, on a thread and a connection of its own, so that neither a
//! busy runtime nor a full pool can cost a node its runs.

use std::collections::HashSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio_postgres::{Client, Notification};

use super::address::Address;
use super::database::SESSION_SETTINGS;
use super::error::{PgError, within};
use super::lease::{Lease, Owner, Timestamp};
use super::login::{Session, log_in};
use crate::{Claim, Error, News};

/// Several renewals can fail before the lease runs out.
const RENEWALS_PER_LEASE: u32 = 5;

const RECONNECT_DELAY: Duration = Duration::from_millis(200);

/// How long a process that is ending tries to give up its lease, before it lets that run out.
const RESIGN_TIMEOUT: Duration = Duration::from_secs(2);

/// What the heartbeat's thread shares with the store.
pub struct HeartbeatState {
    pub lease: Lease,
    signals: Notify,
    work: Notify,
}

impl HeartbeatState {
    pub fn notifier(&self, news: News) -> &Notify {
        match news {
            News::Signals => &self.signals,
            News::Work => &self.work,
        }
    }
}

pub struct Heartbeat {
    pub shared: Arc<HeartbeatState>,
    thread: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Heartbeat {
    pub fn start(address: Address) -> crate::Result<Self> {
        let shared = Arc::new(HeartbeatState {
            lease: Lease::new(address.lease),
            signals: Notify::new(),
            work: Notify::new(),
        });
        let (stop, stopped) = oneshot::channel();
        let worker = Worker {
            address,
            shared: shared.clone(),
            client: None,
            owner: None,
            orphans: HashSet::new(),
        };
        let start = || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            std::thread::Builder::new()
                .name("lease".into())
                .spawn(move || {
                    runtime.block_on(worker.serve(stopped));
                    // A name that is being resolved must not hold up the end of the process.
                    runtime.shutdown_background();
                })
        };
        let thread = start().map_err(|error| {
            Error::Unavailable(format!("the store's thread cannot start: {error}"))
        })?;
        Ok(Self {
            shared,
            thread: Some((stop, thread)),
        })
    }
}

impl Drop for Heartbeat {
    /// Waits until the lease is given up, so that others can take what is left at once.
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}

struct Worker {
    address: Address,
    shared: Arc<HeartbeatState>,
    client: Option<Session>,
    /// The last owner key that was, or may have been, stored.
    owner: Option<Owner>,
    /// The runs and epochs that were ours at the last renewal, yet had no driver here.
    orphans: HashSet<(i64, i64)>,
}

impl Worker {
    async fn serve(mut self, stopped: oneshot::Receiver<()>) {
        let shared = self.shared.clone();
        tokio::select! {
            _ = stopped => {}
            () = shared.lease.watch() => {}
            _ = self.beat_forever() => {}
        }
        shared.lease.end();
        if let Some(session) = &self.client {
            _ = within(RESIGN_TIMEOUT, resign(&session.client, self.owner)).await;
        }
    }

    async fn beat_forever(&mut self) -> Infallible {
        let (interval, mut was_healthy) = (self.address.lease / RENEWALS_PER_LEASE, true);
        loop {
            // A first term may take as long as connecting does. A renewal must leave time for another try.
            let limit = match self.shared.lease.owner() {
                Some(_) => interval * 2,
                None => self.address.lease,
            };
            let outcome = within(limit, self.beat()).await;
            if let Err(error) = &outcome {
                self.client = None;
                if was_healthy {
                    tracing::warn!("{}", error.to_store_error(&self.address.name));
                }
            }
            was_healthy = outcome.is_ok();
            let has_lease = was_healthy && self.shared.lease.owner().is_some();
            tokio::time::sleep(if has_lease { interval } else { RECONNECT_DELAY }).await;
        }
    }

    async fn beat(&mut self) -> Result<(), PgError> {
        let client = match &self.client {
            Some(session) => &session.client,
            None => {
                &self
                    .client
                    .insert(connect(&self.address, &self.shared).await?)
                    .client
            }
        };
        let (lease, seconds) = (&self.shared.lease, self.address.lease.as_secs_f64());
        let asked = Timestamp::now();
        if let Some(owner) = lease.owner() {
            let renewal = "UPDATE owners SET expires = clock_timestamp() + make_interval(secs => $2), connection = DEFAULT
                           WHERE key = $1";
            if client.execute(renewal, &[&owner, &seconds]).await? == 1 {
                lease.renew(asked);
                return free_orphans(client, lease, owner, &mut self.orphans).await;
            }
            lease.end();
        }
        resign(client, self.owner).await?;
        let owner = *self.owner.insert(fastrand::i64(..));
        let register = "WITH expired AS (DELETE FROM owners WHERE expires < clock_timestamp() - interval '1 hour')
                         INSERT INTO owners VALUES ($1, clock_timestamp() + make_interval(secs => $2))";
        client.execute(register, &[&owner, &seconds]).await?;
        lease.begin(owner, asked);
        Ok(())
    }
}

async fn connect(address: &Address, shared: &Arc<HeartbeatState>) -> Result<Session, PgError> {
    let shared = shared.clone();
    let listener = move |notification: Notification| {
        let news = match notification.channel() {
            "backstitch_signals" => News::Signals,
            _ => News::Work,
        };
        shared.notifier(news).notify_one();
    };
    let session = log_in(address, Some(Arc::new(listener))).await?;
    let set_up = format!("{SESSION_SETTINGS}; LISTEN backstitch_signals; LISTEN backstitch_work");
    session.client.batch_execute(&set_up).await?;
    Ok(session)
}

async fn resign(client: &Client, owner: Option<Owner>) -> Result<(), PgError> {
    if let Some(owner) = owner {
        let sql = "WITH gone AS (DELETE FROM owners WHERE key = $1)
                        SELECT pg_notify('backstitch_work', '') WHERE EXISTS (SELECT FROM runs WHERE owner = $1)";
        client.execute(sql, &[&owner]).await?;
    }
    Ok(())
}

/// Gives up the runs that the database says are ours, but that nobody here drives: the answer to a
/// claim was lost, or a release never arrived. They would otherwise wait for as long as this process
/// lives. A run must be seen twice, since the answer may be on its way. Raising the epoch makes even
/// a mistake safe.
async fn free_orphans(
    client: &Client,
    lease: &Lease,
    owner: Owner,
    orphans: &mut HashSet<(i64, i64)>,
) -> Result<(), PgError> {
    let seen_before = std::mem::take(orphans);
    let (mut runs, mut epochs) = (Vec::new(), Vec::new());
    for row in client
        .query("SELECT key, epoch FROM runs WHERE owner = $1", &[&owner])
        .await?
    {
        let (run, epoch) = (row.try_get(0)?, row.try_get(1)?);
        if !lease.holds(Claim { run, epoch })
            && orphans.insert((run, epoch))
            && seen_before.contains(&(run, epoch))
        {
            runs.push(run);
            epochs.push(epoch);
        }
    }
    if !runs.is_empty() {
        let release = "UPDATE runs SET owner = NULL, epoch = epoch + 1 WHERE key IN (
                           SELECT key FROM runs
                           WHERE owner = $1 AND (key, epoch) IN (SELECT * FROM unnest($2::bigint[], $3::bigint[]))
                           FOR UPDATE SKIP LOCKED)";
        client.execute(release, &[&owner, &runs, &epochs]).await?;
    }
    Ok(())
}
