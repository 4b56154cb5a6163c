//! The writes that take more than a line. Their SQL is in `001_writes.sql`.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use deadpool_postgres::Client;

use super::Postgres;
use super::database::{BULK_TIMEOUT, PATIENT, column, first, query};
use super::fault::{Fault, within};
use super::writer::{Target, Values};
use crate::encoding::{Encoded, EncodedChange, signed};
use crate::{Append, Claim, Created, Error, NewRun, Pin, Result, RunKey};

const SILENCE_POLL: Duration = Duration::from_millis(250);

const CREATE: &str = "
    SELECT run_key, outcome, CASE WHEN outcome = 'new' THEN
        append(run_key, 1, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19, $20, $21, $22, $23)
    END
    FROM create_run($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)";

const APPEND: &str =
    "SELECT append($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17)";

macro_rules! values {
    ($($value:expr),* $(,)?) => {{
        let values: $crate::postgres::writer::Values = vec![$(Box::new($value)),*];
        values
    }};
}
pub(super) use values;

impl Postgres {
    pub(super) async fn create_run(&self, run: &NewRun, first: &Append) -> Result<Created> {
        first.first_report()?;
        first.is_new(0)?;
        loop {
            let owner = self.owner().await?;
            let mut values = values![
                run.tenant.to_string(),
                run.id.to_string(),
                run.is_generated,
                run.workflow.to_string(),
                run.pin.document.digest.to_string(),
                run.parent,
                run.header.clone(),
                owner,
            ];
            let bytes = run.header.len() + add_append(&mut values, first);
            let target = Target::NewRun(run.tenant.clone(), run.id.clone());
            for row in self.starter.write(target, CREATE, values, bytes).await? {
                match (column(&row, 0)?, column::<String>(&row, 1)?.as_str()) {
                    (Some(run), "taken") => return Ok(Created::Taken(run)),
                    (Some(run), _) => {
                        let claim = Claim { run, epoch: 1 };
                        if first.release.is_none() {
                            self.lease().hold(owner, claim);
                        }
                        return Ok(Created::New(claim));
                    }
                    (None, "full") => {
                        let (ceilings, usage) = self.standing(&run.tenant).await?;
                        ceilings.admit_run(usage)?;
                    }
                    (None, _) => self.upload(&run.pin).await?,
                }
            }
        }
    }

    /// An owner whose connection has closed is most likely dead, but may make calls until its lease
    /// has run out. This waits for that, so that a run can be resumed straight after a crash.
    pub(super) async fn claim_run(&self, run: RunKey) -> Result<Option<Claim>> {
        let is_silent = "SELECT connection NOT IN (SELECT pid FROM pg_stat_activity)
                         FROM runs JOIN owners ON owners.key = owner WHERE runs.key = $1";
        let give_up = Instant::now() + self.lease().length * 2;
        loop {
            let owner = self.owner().await?;
            let claimed = self.writer.write(
                Target::Run(run),
                "SELECT claim($1, $2)",
                values![run, owner],
                0,
            );
            if let Some(epoch) = first(&claimed.await?)? {
                self.lease().hold(owner, Claim { run, epoch });
                return Ok(Some(Claim { run, epoch }));
            }
            if Instant::now() > give_up
                || self.database.value(is_silent, &[&run]).await? != Some(true)
            {
                return Ok(None);
            }
            tokio::time::sleep(SILENCE_POLL).await;
        }
    }

    pub(super) async fn append_to(&self, claim: Claim, append: &Append) -> Result<()> {
        let mut values = values![claim.run, claim.epoch];
        let bytes = add_append(&mut values, append);
        let written = self
            .writer
            .write(Target::Run(claim.run), APPEND, values, bytes)
            .await;
        let length = written.and_then(|rows| first::<i64>(&rows)?.ok_or(Error::Fenced));
        // If a release did not arrive, the keeper makes up for it.
        if append.release.is_some() || length == Err(Error::Fenced) {
            self.lease().let_go(claim);
        }
        append.is_new(length? as u64).map(drop)
    }

    /// Stores a pin. Until something uses it, a prune may remove it again.
    pub(super) async fn upload(&self, pin: &Pin) -> Result<()> {
        // Runs that start together would each send the same plugins.
        let _turn = self.uploading.lock().await;
        let upload = async {
            let mut connection = self.database.connection().await?;
            let outcome = within(BULK_TIMEOUT, keep_pin(&mut connection.0, pin)).await;
            connection.finish(outcome)
        };
        upload.await.map_err(|fault| self.database.explain(&fault))
    }
}

async fn keep_pin(client: &mut Client, pin: &Pin) -> std::result::Result<(), Fault> {
    let transaction = client.transaction().await?;
    transaction
        .batch_execute(&format!(
            "{PATIENT}; SELECT pg_advisory_xact_lock_shared(hashtext('backstitch blobs'), 0)"
        ))
        .await?;
    // In one order, so that two uploads cannot deadlock.
    let blobs = pin.plugins.iter().chain([&pin.document]);
    for (digest, bytes) in BTreeMap::from_iter(blobs.map(|blob| (&*blob.digest, &*blob.bytes))) {
        if query(
            &transaction,
            "SELECT FROM blobs WHERE digest = $1",
            &[&digest],
        )
        .await?
        .is_empty()
        {
            query(
                &transaction,
                "INSERT INTO blobs VALUES ($1, $2) ON CONFLICT DO NOTHING",
                &[&digest, &bytes],
            )
            .await?;
        }
        let document = &*pin.document.digest;
        query(
            &transaction,
            "INSERT INTO pins VALUES ($1, $2) ON CONFLICT DO NOTHING",
            &[&document, &digest],
        )
        .await?;
    }
    Ok(transaction.commit().await?)
}

/// Adds the arguments of `append` that follow the claim, and gives about how many bytes they are.
fn add_append(values: &mut Values, append: &Append) -> usize {
    let append = Encoded::new(append);
    let bytes = append.bytes();
    // Only the last change to each entry of the undo log counts.
    let (mut entries, mut unlistened) = (BTreeMap::new(), Vec::new());
    for change in append.changes {
        match change {
            EncodedChange::Owe {
                position,
                zones,
                effect,
            } => _ = entries.insert(position, Some((zones, effect))),
            EncodedChange::Settle(position) => _ = entries.insert(position, None),
            EncodedChange::Unlisten(id) => unlistened.push(id.as_bytes().to_vec()),
        }
    }
    let (mut owed, mut settled) = ((Vec::new(), Vec::new(), Vec::new()), Vec::new());
    for (position, entry) in entries {
        match entry {
            Some((zones, effect)) => owed.extend([(position, zones.to_string(), effect)]),
            None => settled.push(position),
        }
    }
    let (status, report) = append.report.unzip();
    let (uptos, lines): (Vec<_>, Vec<_>) = append
        .chunks
        .into_iter()
        .map(|chunk| (chunk.upto, chunk.lines))
        .unzip();
    let (signals, refusals): (Vec<_>, Vec<_>) = (append.answers.into_iter())
        .map(|(signal, refusal)| (signal, refusal.map(String::into_bytes)))
        .unzip();
    values.extend(values![
        status.map(|status| status.as_str()),
        append.time,
        report,
        signed(append.from),
        uptos,
        lines,
        owed.0,
        owed.1,
        owed.2,
        settled,
        unlistened,
        signals,
        refusals,
        append.release.is_some(),
        append.release.and_then(|release| release.due).map(signed),
    ]);
    bytes
}
