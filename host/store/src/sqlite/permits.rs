//! Locks.

use async_trait::async_trait;
use rusqlite::Connection;

use super::Sqlite;
use super::claims::fence;
use super::error::SqlResult;
use super::sql::{Sql, status};
use crate::permits::{Loan, LockState};
use crate::{Claim, Permits, Result, RunKey};

#[async_trait]
impl Permits for Sqlite {
    async fn take_lock(&self, claim: Claim, key: &str) -> Result<bool> {
        let key = key.to_owned();
        self.write(move |db| take(db, claim, &key)).await
    }

    async fn lend_locks(&self, claim: Claim, child: RunKey) -> Result<()> {
        self.write(move |db| lend(db, claim, child)).await
    }
}

fn take(db: &Connection, claim: Claim, key: &str) -> SqlResult<bool> {
    let tenant = fence(db, claim)?;
    let state = LockState::of(&holders(db, &tenant, key)?, claim.run);
    if state == LockState::Free {
        add_holder(db, &tenant, key, claim.run)?;
    }
    Ok(state != LockState::Busy)
}

fn lend(db: &Connection, claim: Claim, child: RunKey) -> SqlResult<()> {
    let tenant = fence(db, claim)?;
    let sql = "SELECT status FROM runs WHERE key = ?";
    let Some(child_status) = db.rows(sql, [child], |row| status(row, 0))?.pop() else {
        return Ok(());
    };
    let loan = Loan {
        lender: claim.run,
        child,
        child_status,
    };
    let sql = "SELECT key FROM locks WHERE run = ?";
    for key in db.rows(sql, [claim.run], |row| row.get::<_, String>(0))? {
        if loan.applies_to(&holders(db, &tenant, &key)?) {
            add_holder(db, &tenant, &key, child)?;
        }
    }
    Ok(())
}

fn holders(db: &Connection, tenant: &str, key: &str) -> SqlResult<Vec<RunKey>> {
    let sql = "SELECT run FROM locks WHERE tenant = ? AND key = ? ORDER BY turn";
    db.rows(sql, (tenant, key), |row| row.get(0))
}

fn add_holder(db: &Connection, tenant: &str, key: &str, run: RunKey) -> SqlResult<()> {
    let sql = "INSERT INTO locks (tenant, key, run) VALUES (?, ?, ?)";
    db.execute_cached(sql, (tenant, key, run)).map(drop)
}
