//! What each tenant uses.
//!
//! Updating the tenant's row at each step would add a page to every commit. So a few bytes may wait
//! in the column `uncounted` of a journal's last row, and the view `usage` adds them in.

use rusqlite::{Connection, Row};

use super::error::SqlResult;
use super::sql::{Sql, number, optional_number};
use crate::catalog::UsageChange;
use crate::encoding::signed;
use crate::journal::Encoded;
use crate::{Ceilings, RunKey, Usage};

/// How many bytes of one unfinished run may wait to be counted.
const MAX_UNCOUNTED: u64 = 4096;

/// What a run counts for in its tenant's usage, before a write.
pub struct RunUsage {
    pub tenant: String,
    /// False for a new or finished run.
    pub is_active: bool,
    /// How many records its journal has.
    pub length: u64,
    pub uncounted: u64,
}

pub fn add(db: &Connection, tenant: &str, change: UsageChange) -> SqlResult<()> {
    if change.affects(tenant) {
        db.execute_cached(
            "UPDATE OR FAIL tenants SET active_runs = active_runs + ?, stored_bytes = stored_bytes + ? WHERE name = ?",
            (change.runs, change.bytes, tenant),
        )?;
    }
    Ok(())
}

/// Counts what `append` adds, or lets its bytes wait. Gives how many bytes are then uncounted.
pub fn charge(db: &Connection, run: RunKey, before: &RunUsage, append: &Encoded) -> SqlResult<i64> {
    let uncounted = before.uncounted + append.journal_bytes() as u64;
    let change = UsageChange {
        runs: append.outline.added_runs(before.is_active),
        bytes: signed(uncounted),
    };
    if !change.affects(&before.tenant) {
        return Ok(0);
    }
    let is_plain_step = before.is_active && append.report.is_none() && append.release.is_none();
    if is_plain_step && uncounted <= MAX_UNCOUNTED {
        return Ok(change.bytes);
    }
    add(db, &before.tenant, change)?;
    if append.chunks.is_empty() && before.uncounted > 0 {
        db.execute_cached(
            "UPDATE journal SET uncounted = 0 WHERE run = ? AND upto = ?",
            (run, signed(before.length)),
        )?;
    }
    Ok(0)
}

/// Exact, at the cost of reading a row for each run that is being driven.
pub fn exact(db: &Connection, tenant: &str) -> SqlResult<Usage> {
    let sql = "SELECT active_runs, stored_bytes FROM usage WHERE name = ?";
    Ok(db
        .rows(sql, [tenant], read_usage)?
        .pop()
        .unwrap_or_default())
}

/// Reads the exact usage only if the uncounted bytes could change the answer.
pub fn admit_run(db: &Connection, tenant: &str) -> SqlResult<()> {
    let sql = "SELECT active_runs, stored_bytes, max_active_runs, max_stored_bytes FROM tenants WHERE name = ?";
    let mut rows = db.rows(sql, [tenant], |row| {
        Ok((read_usage(row)?, read_ceilings(row, 2)?))
    })?;
    let (counted, ceilings) = rows.pop().unwrap_or_default();
    let at_most = Usage {
        stored_bytes: counted
            .stored_bytes
            .saturating_add(counted.active_runs.saturating_mul(MAX_UNCOUNTED)),
        ..counted
    };
    ceilings.admit_run(counted)?;
    if ceilings.admit_run(at_most).is_err() {
        ceilings.admit_run(exact(db, tenant)?)?;
    }
    Ok(())
}

/// From the column `first` and the next.
pub fn read_ceilings(row: &Row<'_>, first: usize) -> rusqlite::Result<Ceilings> {
    Ok(Ceilings {
        active_runs: optional_number(row, first)?,
        stored_bytes: optional_number(row, first + 1)?,
    })
}

fn read_usage(row: &Row<'_>) -> rusqlite::Result<Usage> {
    Ok(Usage {
        active_runs: number(row, 0)?,
        stored_bytes: number(row, 1)?,
    })
}
