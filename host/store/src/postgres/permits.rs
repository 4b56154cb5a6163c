//! Locks. A key is stored as its SHA-256. Its holders are numbered by `turn`, which is part of the
//! primary key, so of two runs that try for the same turn only one gets it.

use async_trait::async_trait;

use super::Postgres;
use super::database::{column, first, status};
use crate::permits::{Loan, LockState};
use crate::{Claim, Error, Permits, Result, RunKey};

/// Takes the lock if it has no holder, and gives its holders, or no row if the claim is stale. A
/// queued run asks again and again, so a refusal writes nothing, not even a row lock.
const TAKE: &str = "
    WITH claimed AS (SELECT tenant FROM runs WHERE key = $1 AND epoch = $2),
         holders AS (SELECT run FROM locks WHERE tenant = (TABLE claimed) AND key = sha256($3)),
         taken AS (
             INSERT INTO locks SELECT tenant, sha256($3), 0, key FROM runs
             WHERE key = $1 AND epoch = $2 AND NOT EXISTS (TABLE holders) FOR SHARE
             ON CONFLICT DO NOTHING RETURNING run)
    SELECT ARRAY(TABLE holders UNION ALL TABLE taken) FROM claimed";

/// Gives the child's status and each of the lender's locks with its holders. The key is null if there
/// is no lock or no child, and there is no row if the claim is stale.
const READ_LOANS: &str = "
    SELECT child.status, held.key, ARRAY(SELECT run FROM locks WHERE tenant = held.tenant AND key = held.key ORDER BY turn)
    FROM runs AS lender
    LEFT JOIN runs AS child ON child.key = $3
    LEFT JOIN locks AS held ON held.run = $1 AND child.key IS NOT NULL
    WHERE lender.key = $1 AND lender.epoch = $2";

/// Lends the locks if the claim and the child's status are as they were read, and gives a row if so.
/// Both rows stay locked until the commit: a child that finished meanwhile would never return the loan.
const LEND: &str = "
    WITH lender AS (SELECT key FROM runs WHERE key = $1 AND epoch = $2 FOR SHARE),
         child AS (SELECT key FROM runs WHERE key = $3 AND status = $4 AND EXISTS (TABLE lender) FOR SHARE),
         lent AS (
             INSERT INTO locks SELECT tenant, key, turn + 1, $3 FROM locks
             WHERE run = $1 AND key = ANY ($5) AND EXISTS (TABLE child) FOR SHARE
             ON CONFLICT DO NOTHING)
    TABLE child";

#[async_trait]
impl Permits for Postgres {
    async fn take_lock(&self, claim: Claim, key: &str) -> Result<bool> {
        loop {
            let rows = self
                .database
                .execute(TAKE, &[&claim.run, &claim.epoch, &key.as_bytes()])
                .await?;
            let holders: Vec<RunKey> = first(&rows)?.ok_or(Error::Fenced)?;
            // There are none if the holder committed after the statement began. It may be this run.
            if !holders.is_empty() {
                return Ok(LockState::of(&holders, claim.run) == LockState::Held);
            }
        }
    }

    async fn lend_locks(&self, claim: Claim, child: RunKey) -> Result<()> {
        let (database, lender) = (&self.database, claim.run);
        loop {
            let rows = database
                .rows(READ_LOANS, &[&lender, &claim.epoch, &child])
                .await?;
            let first_row = rows.first().ok_or(Error::Fenced)?;
            if column::<Option<Vec<u8>>>(first_row, 1)?.is_none() {
                return Ok(());
            }
            let loan = Loan {
                lender,
                child,
                child_status: status(first_row, 0)?,
            };
            let mut keys = Vec::new();
            for row in &rows {
                if loan.applies_to(&column::<Vec<RunKey>>(row, 2)?) {
                    keys.push(column::<Vec<u8>>(row, 1)?);
                }
            }
            let status = loan.child_status.as_str();
            if keys.is_empty()
                || database
                    .changes_any(LEND, &[&lender, &claim.epoch, &child, &status, &keys])
                    .await?
            {
                return Ok(());
            }
        }
    }
}
