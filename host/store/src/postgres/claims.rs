//! Claims. An owner is alive while its row in `owners` has not expired.

use std::time::{Duration, Instant};

use async_trait::async_trait;
use backstitch_machine::Time;

use super::Postgres;
use super::batch::Write;
use super::database::column;
use super::lease::Owner;
use super::statement::{Statement, unnest};
use crate::encoding::signed;
use crate::{Claim, Claims, Result, RunKey};

/// How often to try again for the run of an owner whose connection has closed.
const DISCONNECTED_POLL: Duration = Duration::from_millis(250);

#[async_trait]
impl Claims for Postgres {
    /// An owner whose connection has closed is most likely dead, but may make calls until its lease
    /// has run out. This waits for that, so that a run can be resumed straight after a crash.
    async fn claim(&self, run: RunKey) -> Result<Option<Claim>> {
        let is_disconnected = "SELECT connection NOT IN (SELECT pid FROM pg_stat_activity)
                         FROM runs JOIN owners ON owners.key = owner WHERE runs.key = $1";
        let give_up = Instant::now() + self.lease().length * 2;
        loop {
            let owner = self.owner().await?;
            if let Some(epoch) = column(&self.claims.write(ClaimWrite { run, owner }).await?, 0)? {
                self.lease().hold(owner, Claim { run, epoch });
                return Ok(Some(Claim { run, epoch }));
            }
            if Instant::now() > give_up
                || self.database.value(is_disconnected, &[&run]).await? != Some(true)
            {
                return Ok(None);
            }
            tokio::time::sleep(DISCONNECTED_POLL).await;
        }
    }

    async fn lost(&self, claim: Claim) {
        self.lease().lost(claim).await;
    }

    async fn is_driven(&self, run: RunKey) -> Result<bool> {
        let sql = "SELECT expires >= clock_timestamp() FROM runs JOIN owners ON owners.key = owner WHERE runs.key = $1";
        Ok(self.database.value(sql, &[&run]).await? == Some(true))
    }

    async fn due(&self, now: Time, limit: usize) -> Result<Vec<RunKey>> {
        let sql = "(SELECT key FROM runs
                WHERE owner IS NOT NULL AND owner <> ALL (ARRAY(SELECT key FROM owners WHERE expires >= clock_timestamp()))
                LIMIT $2)
               UNION ALL
               (SELECT key FROM runs WHERE owner IS NULL AND due <= $1 ORDER BY due LIMIT $2)
               LIMIT $2";
        let rows = self
            .database
            .rows(sql, &[&signed(now), &signed(limit as u64)])
            .await?;
        rows.iter().map(|row| column(row, 0)).collect()
    }
}

/// Its row has the new epoch, or null if the run is another's.
pub struct ClaimWrite {
    run: RunKey,
    owner: Owner,
}

impl Write for ClaimWrite {
    fn target(&self) -> impl Ord {
        self.run
    }

    fn bytes(&self) -> usize {
        0
    }

    fn statements<'a>(batch: &[&'a Self]) -> Vec<Statement<'a>> {
        // This and a late renewal exclude each other: the old owner keeps all its runs, or learns
        // that it has none.
        let mut expire = Statement::default();
        let given = unnest!(expire, batch, |claim| [run: claim.run, claimant: claim.owner]);
        let expire = expire.finish(&format!(
            "DELETE FROM owners WHERE expires < clock_timestamp()
             AND key = ANY (ARRAY(SELECT (SELECT owner FROM runs WHERE key = run AND owner <> claimant) FROM {given}))"
        ));

        // The row is taken only as it was seen, since an owner that has it by now may be too new for
        // this statement to see. A locked row is being written, so its owner is not waited for.
        let mut take = Statement::default();
        let given = unnest!(take, batch, |claim| [run: claim.run, claimant: claim.owner]);
        let free = format!(
            "SELECT number, claimant, locked.key AS run, locked.epoch + 1 AS epoch FROM {given}
             LEFT JOIN LATERAL (
                 SELECT key, owner, epoch FROM runs
                 WHERE key = given.run AND (owner = claimant OR NOT EXISTS (SELECT FROM owners WHERE owners.key = owner)) LIMIT 1
             ) AS seen ON true
             LEFT JOIN LATERAL (
                 SELECT key, epoch FROM runs WHERE key = seen.key AND epoch = seen.epoch AND owner IS NOT DISTINCT FROM seen.owner
                 FOR NO KEY UPDATE SKIP LOCKED
             ) AS locked ON true"
        );
        take.with("free", &free);
        take.with("taken", "UPDATE runs SET owner = claimant, epoch = free.epoch, due = 0 FROM free WHERE key = free.run");
        vec![
            expire,
            take.finish("SELECT epoch FROM free ORDER BY number"),
        ]
    }
}

/// Locks the rows of the runs whose claims are not stale, in order.
pub fn lock_claimed_runs<'a>(claims: &[Claim]) -> Statement<'a> {
    let mut statement = Statement::default();
    let given = unnest!(statement, claims, |claim| [run: claim.run, epoch: claim.epoch]);
    statement.finish(&format!(
        "SELECT count((SELECT key FROM runs WHERE key = given.run AND epoch = given.epoch FOR NO KEY UPDATE)) FROM {given}"
    ))
}
