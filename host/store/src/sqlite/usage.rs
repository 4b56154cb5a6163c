//! What each tenant uses. Triggers count all of it but the bytes that journals gain.
//!
//! Counting those at each step would double the pages in its commit. So a few may wait in the
//! journal's last row, and the view `usage` adds them in.

use rusqlite::Connection;

use super::tenancy::{ceilings, number};
use super::{Fault, Sql};
use crate::encoding::{Encoded, signed};
use crate::{RunKey, Usage};

type Result<T> = std::result::Result<T, Fault>;

/// How many bytes of one unfinished run may wait to be counted.
const MAX_UNCOUNTED: u64 = 4096;

/// What a write needs to know of its run.
pub struct Tab {
    pub tenant: String,
    pub is_finished: bool,
    /// How many records its journal has.
    pub length: u64,
    pub uncounted: u64,
}

/// Counts what `append` adds to the journal, or lets it wait. Gives how many bytes are then uncounted.
pub fn charge(db: &Connection, run: RunKey, tab: &Tab, append: &Encoded) -> Result<i64> {
    if tab.tenant.is_empty() {
        return Ok(0);
    }
    let owed = tab.uncounted + append.journal_bytes() as u64;
    let is_plain = append.report.is_none() && append.release.is_none();
    if is_plain && !tab.is_finished && owed <= MAX_UNCOUNTED {
        return Ok(signed(owed));
    }
    db.change(
        "UPDATE OR FAIL tenants SET stored_bytes = stored_bytes + ? WHERE name = ?",
        (signed(owed), &tab.tenant),
    )?;
    if append.chunks.is_empty() && tab.uncounted > 0 {
        db.change(
            "UPDATE journal SET uncounted = 0 WHERE run = ? AND upto = ?",
            (run, signed(tab.length)),
        )?;
    }
    Ok(0)
}

/// Exact, at the cost of reading a row for each run that is being driven.
pub fn usage(db: &Connection, tenant: &str) -> Result<Usage> {
    let sql = "SELECT active_runs, stored_bytes FROM usage WHERE name = ?";
    Ok(db
        .rows(sql, [tenant], read_usage)?
        .pop()
        .unwrap_or_default())
}

pub fn admit_run(db: &Connection, tenant: &str) -> Result<()> {
    let sql = "SELECT active_runs, stored_bytes, max_active_runs, max_stored_bytes FROM tenants WHERE name = ?";
    let mut rows = db.rows(sql, [tenant], |row| Ok((read_usage(row)?, ceilings(row)?)))?;
    let (counted, ceilings) = rows.pop().unwrap_or_default();
    let at_most = Usage {
        stored_bytes: counted
            .stored_bytes
            .saturating_add(counted.active_runs.saturating_mul(MAX_UNCOUNTED)),
        ..counted
    };
    ceilings.admit_run(counted)?;
    if ceilings.admit_run(at_most).is_err() {
        ceilings.admit_run(usage(db, tenant)?)?;
    }
    Ok(())
}

fn read_usage(row: &rusqlite::Row<'_>) -> rusqlite::Result<Usage> {
    Ok(Usage {
        active_runs: number(row, 0)?,
        stored_bytes: number(row, 1)?,
    })
}

pub fn add_bytes(db: &Connection, tenant: &str, bytes: i64) -> Result<()> {
    let sql = "UPDATE OR FAIL tenants SET stored_bytes = stored_bytes + ? WHERE name = ?";
    db.change(sql, (bytes, tenant)).map(drop)
}
