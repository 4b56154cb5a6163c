//! Removes a run with all its rows.

use rusqlite::Connection;

use super::error::SqlResult;
use super::sql::Sql;
use crate::RunKey;

/// The tables whose rows belong to a run, each with the column that counts as stored bytes.
const RUN_TABLES: [(&str, Option<&str>); 9] = [
    ("journal", Some("lines")),
    ("notes", Some("value")),
    ("snapshots", Some("snapshot")),
    ("summaries", Some("summary")),
    ("segment_steps", None),
    ("effects", None),
    ("listeners", None),
    ("locks", None),
    ("signals", None),
];

/// Gives the run's stored bytes.
pub fn remove_run(db: &Connection, run: RunKey) -> SqlResult<i64> {
    let mut bytes = 0;
    for (table, counted) in RUN_TABLES {
        if let Some(column) = counted {
            let sql = format!(
                "SELECT coalesce(sum(octet_length({column})), 0) FROM {table} WHERE run = ?"
            );
            bytes += db.value::<i64>(&sql, [run])?.unwrap_or(0);
        }
        db.execute_cached(&format!("DELETE FROM {table} WHERE run = ?"), [run])?;
    }
    db.execute_cached("DELETE FROM runs WHERE key = ?", [run])?;
    Ok(bytes)
}

/// Gives how many runs there were.
pub fn remove_runs_of(db: &Connection, tenant: &str) -> SqlResult<usize> {
    for (table, _) in RUN_TABLES {
        let sql =
            format!("DELETE FROM {table} WHERE run IN (SELECT key FROM runs WHERE tenant = ?)");
        db.execute_cached(&sql, [tenant])?;
    }
    db.execute_cached("DELETE FROM runs WHERE tenant = ?", [tenant])
}
