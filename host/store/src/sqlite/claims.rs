//! Claims, and the fence that checks them.

use std::collections::HashMap;

use async_trait::async_trait;
use backstitch_machine::Time;
use rusqlite::Connection;

use super::Sqlite;
use super::error::SqlResult;
use super::owner::Owners;
use super::sql::Sql;
use crate::encoding::signed;
use crate::{Claim, Claims, Error, Result, RunKey};

#[async_trait]
impl Claims for Sqlite {
    async fn claim(&self, run: RunKey) -> Result<Option<Claim>> {
        let owners = self.owners.clone();
        self.write(move |db| take(db, &owners, run)).await
    }

    async fn is_driven(&self, run: RunKey) -> Result<bool> {
        let owner = self
            .read(move |db| {
                db.value::<Option<String>>("SELECT owner FROM runs WHERE key = ?", [run])
            })
            .await?;
        Ok(owner
            .flatten()
            .is_some_and(|owner| self.owners.is_alive(&owner)))
    }

    async fn due(&self, now: Time, limit: usize) -> Result<Vec<RunKey>> {
        let owners = self.owners.clone();
        self.read(move |db| due_runs(db, &owners, now, limit)).await
    }
}

/// Fails if the claim is stale, and otherwise gives the run's tenant.
pub fn fence(db: &Connection, claim: Claim) -> SqlResult<String> {
    db.value(
        "SELECT tenant FROM runs WHERE key = ? AND epoch = ?",
        (claim.run, claim.epoch),
    )?
    .ok_or(Error::Fenced.into())
}

fn take(db: &Connection, owners: &Owners, run: RunKey) -> SqlResult<Option<Claim>> {
    let owner: Option<String> = db
        .value("SELECT owner FROM runs WHERE key = ?", [run])?
        .flatten();
    if owner.is_some_and(|owner| owner != owners.me && owners.is_alive(&owner)) {
        return Ok(None);
    }
    owners.register()?;
    let epoch = db.value(
        "UPDATE runs SET owner = ?, epoch = epoch + 1, due = 0 WHERE key = ? RETURNING epoch",
        (&owners.me, run),
    )?;
    Ok(epoch.map(|epoch| Claim { run, epoch }))
}

fn due_runs(db: &Connection, owners: &Owners, now: Time, limit: usize) -> SqlResult<Vec<RunKey>> {
    let mut statement = db.prepare_cached(
        "SELECT key, owner FROM runs WHERE due <= ? AND owner IS NOT ? ORDER BY due",
    )?;
    let mut rows = statement.query((signed(now), &owners.me))?;
    let (mut due, mut alive) = (Vec::new(), HashMap::new());
    while due.len() < limit
        && let Some(row) = rows.next()?
    {
        let (run, owner): (RunKey, Option<String>) = row.try_into()?;
        let is_driven = owner.is_some_and(|owner| {
            *alive
                .entry(owner)
                .or_insert_with_key(|owner| owners.is_alive(owner))
        });
        if !is_driven {
            due.push(run);
        }
    }
    Ok(due)
}
