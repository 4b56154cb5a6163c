//! The store that many machines can share: a schema in a PostgreSQL database.

mod address;
mod batches;
mod database;
mod fault;
mod import;
mod keeper;
mod lease;
mod login;
mod migrate;
mod pooler;
mod reads;
mod segments;
mod sequences;
mod tenancy;
mod transaction;
mod writer;
mod writes;

use std::ops::Range;
use std::time::Duration;

use address::Address;
use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::{Effect, Event, Fetch, Record, Refusal, Report, Time};
use batches::{Appending, Claiming, Creating, Noting};
use database::{BULK_TIMEOUT, Database, column, first};
use fault::{Fault, within};
pub use import::Imported;
use keeper::Keeper;
use lease::{Lease, Owner};
use writer::Writer;

use crate::encoding::{decode, encode, signed};
use crate::*;

/// How long news can be delayed by a notification that was lost.
const NEWS_FALLBACK: Duration = Duration::from_secs(1);

/// How long a claim waits for this process to have a lease.
const LEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// Runs removed in one transaction, so that a prune holds few locks.
const RUNS_PER_PRUNE: i64 = 200;

/// A store in the schema `backstitch` of a PostgreSQL database.
pub struct Postgres {
    database: Database,
    appender: Writer<Appending>,
    starter: Writer<Creating>,
    claimer: Writer<Claiming>,
    noter: Writer<Noting>,
    keeper: Keeper,
    uploading: tokio::sync::Mutex<()>,
}

impl Postgres {
    /// Whether `location` is a URL for this store.
    pub fn is_url(location: &str) -> bool {
        location.starts_with("postgres://") || location.starts_with("postgresql://")
    }

    /// Where `url` leads, once libpq's variables and defaults are filled in. It holds no password.
    pub fn name_of(url: &str) -> Result<String> {
        Ok(Address::parse(url)?.name)
    }

    /// Opens the store at `url`, making its tables if need be.
    pub async fn connect(url: &str) -> Result<Self> {
        let address = Address::parse(url)?;
        let database = Database::open(&address).await?;
        let migrated = async {
            let mut connection = database.connection().await?;
            migrate::migrate(&mut connection.0, &address.name).await?;
            sequences::catch_up(&connection.0).await
        };
        within(BULK_TIMEOUT, migrated)
            .await
            .map_err(|fault| database.explain(&fault))?;
        Ok(Self {
            // One batch gathers while the other waits for the disk; more would only make them smaller.
            appender: Writer::start(database.clone(), 2),
            starter: Writer::start(database.clone(), 1),
            claimer: Writer::start(database.clone(), 1),
            noter: Writer::start(database.clone(), 2),
            keeper: Keeper::start(address)?,
            uploading: tokio::sync::Mutex::default(),
            database,
        })
    }

    fn lease(&self) -> &Lease {
        &self.keeper.shared.lease
    }

    /// The name under which to claim runs.
    async fn owner(&self) -> Result<Owner> {
        let owner = tokio::time::timeout(LEASE_TIMEOUT, self.lease().next_owner()).await;
        owner.map_err(|_| {
            self.database
                .explain(&Fault::Unreachable("no lease could be had".into()))
        })
    }

    /// Says how many were plugins.
    async fn prune_blobs(&self) -> Result<u64> {
        let plugins = first::<i64>(&self.database.bulk("SELECT prune_blobs()", &[]).await?)?;
        Ok(plugins.unwrap_or(0) as u64)
    }

    /// Calls a function that says whether the run has `name`.
    async fn take(&self, sql: &str, claim: Claim, name: &str) -> Result<bool> {
        let rows = self
            .database
            .change(sql, &[&claim.run, &claim.epoch, &name.as_bytes()])
            .await?;
        Ok(first(&rows)? == Some(true))
    }
}

#[async_trait]
impl Store for Postgres {
    async fn create(&self, run: &NewRun, first: &Append) -> Result<Created> {
        self.create_run(run, first).await
    }

    async fn claim(&self, run: RunKey) -> Result<Option<Claim>> {
        self.claim_run(run).await
    }

    async fn lost(&self, claim: Claim) {
        self.lease().lost(claim).await;
    }

    async fn news(&self, news: News, poll: Duration) {
        _ = tokio::time::timeout(
            poll.max(NEWS_FALLBACK),
            self.keeper.shared.bell(news).notified(),
        )
        .await;
    }

    async fn append(&self, claim: Claim, append: &Append) -> Result<()> {
        self.append_to(claim, append).await
    }

    async fn records(&self, run: RunKey, range: Range<u64>) -> Result<Vec<Record>> {
        reads::records(&self.database, run, range).await
    }

    async fn effects(&self, run: RunKey, fetch: &Fetch) -> Result<(Vec<Effect>, bool)> {
        reads::effects(&self.database, run, fetch).await
    }

    async fn listen(&self, claim: Claim, correlation_id: &str) -> Result<bool> {
        self.take(
            "SELECT take_correlation_id($1, $2, $3)",
            claim,
            correlation_id,
        )
        .await
    }

    async fn unlisten_all(&self, claim: Claim) -> Result<()> {
        let sql = "WITH freed AS (DELETE FROM listeners WHERE run = $1) SELECT fence($1, $2)";
        self.database
            .change(sql, &[&claim.run, &claim.epoch])
            .await
            .map(drop)
    }

    async fn listener(&self, tenant: &str, correlation_id: &str) -> Result<Option<RunKey>> {
        let sql = "SELECT run FROM listeners WHERE tenant = $1 AND correlation_id = sha256($2)";
        self.database
            .value(sql, &[&tenant, &correlation_id.as_bytes()])
            .await
    }

    async fn take_lock(&self, claim: Claim, key: &str) -> Result<bool> {
        self.take("SELECT take_lock($1, $2, $3)", claim, key).await
    }

    async fn lend_locks(&self, claim: Claim, child: RunKey) -> Result<()> {
        let sql = "SELECT lend_locks($1, $2, $3)";
        self.database
            .change(sql, &[&claim.run, &claim.epoch, &child])
            .await
            .map(drop)
    }

    async fn save_note(&self, claim: Claim, note: NoteKey<'_>, value: Vec<u8>) -> Result<bool> {
        // Asked first, so that a note that is too large is never sent. A step makes one call at a time.
        let sql = "SELECT count(*) < $4 AND coalesce(sum(length(value)), 0) <= $5
                   FROM notes WHERE run = $1 AND step = $2 AND name <> sha256($3)";
        let (name, room) = (
            note.name.as_bytes(),
            signed(MAX_NOTE_BYTES) - value.len() as i64,
        );
        let fits = self
            .database
            .value(
                sql,
                &[&claim.run, &note.step, &name, &signed(MAX_NOTES), &room],
            )
            .await?;
        if fits != Some(true) {
            return Ok(false);
        }
        let noting = Noting {
            claim,
            step: note.step.into(),
            name: name.into(),
            value,
        };
        self.noter.write(noting).await.map(|_| true)
    }

    async fn note(&self, run: RunKey, note: NoteKey<'_>) -> Result<Option<Vec<u8>>> {
        let sql = "SELECT value FROM notes WHERE run = $1 AND step = $2 AND name = sha256($3)";
        self.database
            .value(sql, &[&run, &note.step, &note.name.as_bytes()])
            .await
    }

    async fn send_signal(&self, run: RunKey, event: &Event) -> Result<SignalKey> {
        let sql = "INSERT INTO signals (run, event) VALUES ($1, $2) RETURNING key, pg_notify('backstitch_signals', '')";
        let rows = self.database.change(sql, &[&run, &encode(event)]).await?;
        Ok(first(&rows)?.unwrap_or_default())
    }

    async fn signals(&self) -> Result<Vec<Signal>> {
        reads::signals(&self.database, self.lease().owner()).await
    }

    async fn take_answer(
        &self,
        signal: SignalKey,
    ) -> Result<Option<std::result::Result<(), Refusal>>> {
        // It is read before it is removed, so that a reply that is lost can be asked for again.
        let sql = "SELECT refusal FROM signals WHERE key = $1 AND is_answered";
        let rows = self.database.rows(sql, &[&signal]).await?;
        if rows.is_empty() {
            return Ok(None);
        }
        _ = self
            .database
            .change("DELETE FROM signals WHERE key = $1", &[&signal])
            .await;
        let refusal =
            first::<Vec<u8>>(&rows)?.map(|why| Refusal(String::from_utf8_lossy(&why).into()));
        Ok(Some(refusal.map_or(Ok(()), Err)))
    }

    async fn run(&self, run: RunKey) -> Result<Option<RunRow>> {
        Ok(reads::runs(&self.database, "key = $1", &[&run])
            .await?
            .pop())
    }

    async fn find(&self, tenant: &str, id: &str) -> Result<Option<RunRow>> {
        Ok(
            reads::runs(&self.database, "tenant = $1 AND id = $2", &[&tenant, &id])
                .await?
                .pop(),
        )
    }

    async fn find_by_part(&self, tenant: &str, part: &str, limit: usize) -> Result<Vec<RunRow>> {
        let condition = "tenant = $1 AND $2::text IN (left(id, length($2)), right(id, length($2))) AND is_generated LIMIT $3";
        reads::runs(
            &self.database,
            condition,
            &[&tenant, &part, &signed(limit as u64)],
        )
        .await
    }

    async fn list(&self, filter: &Filter) -> Result<Vec<RunRow>> {
        reads::list(&self.database, filter).await
    }

    async fn due(&self, now: Time, limit: usize) -> Result<Vec<RunKey>> {
        reads::due(&self.database, now, limit).await
    }

    async fn is_driven(&self, run: RunKey) -> Result<bool> {
        let sql = "SELECT expires >= clock_timestamp() FROM runs JOIN owners ON owners.key = owner WHERE runs.key = $1";
        Ok(self.database.value(sql, &[&run]).await? == Some(true))
    }

    async fn header(&self, run: RunKey) -> Result<Option<String>> {
        self.database
            .value(
                "SELECT lines FROM journal WHERE run = $1 AND upto = 0",
                &[&run],
            )
            .await
    }

    async fn report(&self, run: RunKey) -> Result<Option<Report>> {
        let report: Option<String> = self
            .database
            .value("SELECT report FROM runs WHERE key = $1", &[&run])
            .await?;
        report
            .map(|report| decode("a run's report", &report))
            .transpose()
    }

    async fn blob(&self, digest: &str) -> Result<Option<Vec<u8>>> {
        let sql = "SELECT bytes FROM blobs WHERE digest = $1";
        first(&self.database.bulk(sql, &[&digest]).await?)
    }

    async fn prune(&self, tenant: &Name, cutoff: Time) -> Result<Pruned> {
        let (db, tenant, mut runs, mut next) = (&self.database, &**tenant, 0, Some(0_i64));
        while let Some(after) = next.take() {
            let sql = "SELECT * FROM prune_runs($1, $2, $3, $4)";
            for row in db
                .bulk(sql, &[&tenant, &signed(cutoff), &after, &RUNS_PER_PRUNE])
                .await?
            {
                (runs, next) = (runs + column::<i64>(&row, 0)? as u64, column(&row, 1)?);
            }
        }
        db.change("SELECT forget_unused_versions($1)", &[&tenant])
            .await?;
        Ok(Pruned {
            runs,
            plugins: self.prune_blobs().await?,
        })
    }
}
