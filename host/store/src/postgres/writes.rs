//! The writes that take more than a line. Their SQL is in the migrations.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Postgres;
use super::batches::{Appending, Claiming, Creating};
use super::database::column;
use super::transaction::Transaction;
use crate::encoding::Encoded;
use crate::{Append, Claim, Created, Error, NewRun, Pin, Result, RunKey};

const SILENCE_POLL: Duration = Duration::from_millis(250);

impl Postgres {
    pub(super) async fn create_run(&self, run: &NewRun, first: &Append) -> Result<Created> {
        first.first_report()?;
        first.is_new(0)?;
        loop {
            let owner = self.owner().await?;
            let creating = Creating {
                run: run.clone(),
                owner,
                first: Encoded::new(first),
            };
            let row = self.starter.write(creating).await?;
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

    /// An owner whose connection has closed is most likely dead, but may make calls until its lease
    /// has run out. This waits for that, so that a run can be resumed straight after a crash.
    pub(super) async fn claim_run(&self, run: RunKey) -> Result<Option<Claim>> {
        let is_silent = "SELECT connection NOT IN (SELECT pid FROM pg_stat_activity)
                         FROM runs JOIN owners ON owners.key = owner WHERE runs.key = $1";
        let give_up = Instant::now() + self.lease().length * 2;
        loop {
            let owner = self.owner().await?;
            if let Some(epoch) = column(&self.claimer.write(Claiming(run, owner)).await?, 0)? {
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
        let written = self
            .appender
            .write(Appending(claim, Encoded::new(append)))
            .await;
        let length = written.and_then(|row| column::<Option<i64>>(&row, 0)?.ok_or(Error::Fenced));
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
        let transaction = Transaction::begin(&self.database).await?;
        transaction.allow_slow_sends().await?;
        let lock = "SELECT pg_advisory_xact_lock_shared(hashtext('backstitch blobs'), 0)";
        transaction.rows(lock, &[]).await?;
        // In order of digest, so that two uploads cannot deadlock.
        let blobs = pin.plugins.iter().chain([&pin.document]);
        let document = &*pin.document.digest;
        for (digest, bytes) in BTreeMap::from_iter(blobs.map(|blob| (&*blob.digest, &*blob.bytes)))
        {
            let find = "SELECT FROM blobs WHERE digest = $1";
            if transaction.rows(find, &[&digest]).await?.is_empty() {
                let insert = "INSERT INTO blobs VALUES ($1, $2) ON CONFLICT DO NOTHING";
                transaction.rows(insert, &[&digest, &bytes]).await?;
            }
            let link = "INSERT INTO pins VALUES ($1, $2) ON CONFLICT DO NOTHING";
            transaction.rows(link, &[&document, &digest]).await?;
        }
        transaction.commit().await
    }
}
