//! Removes runs with all their rows.

use super::database::{column, number};
use super::transaction::Transaction;
use crate::{Result, RunKey};

/// Removes these runs, whose rows the transaction must have locked. Gives how many
/// there were, and their stored bytes.
pub async fn remove_runs(transaction: &Transaction<'_>, keys: &[RunKey]) -> Result<(u64, i64)> {
    let of_removed = "WHERE run = ANY (ARRAY(TABLE removed))";
    let sql = format!(
        "WITH removed AS (DELETE FROM runs WHERE key = ANY ($1) RETURNING key),
              effects AS (DELETE FROM effects {of_removed}),
              listeners AS (DELETE FROM listeners {of_removed}),
              locks AS (DELETE FROM locks {of_removed}),
              signals AS (DELETE FROM signals {of_removed}),
              segment_steps AS (DELETE FROM segment_steps {of_removed}),
              journal AS (DELETE FROM journal {of_removed} RETURNING octet_length(lines) AS bytes),
              notes AS (DELETE FROM notes {of_removed} RETURNING length(value)),
              snapshots AS (DELETE FROM snapshots {of_removed} RETURNING length(snapshot)),
              summaries AS (DELETE FROM summaries {of_removed} RETURNING length(summary))
         SELECT (SELECT count(*) FROM removed), coalesce(sum(bytes), 0)
         FROM (TABLE journal UNION ALL TABLE notes UNION ALL TABLE snapshots UNION ALL TABLE summaries) AS counted"
    );
    match transaction.rows(&sql, &[&keys]).await?.first() {
        Some(row) => Ok((number(row, 0)?, column(row, 1)?)),
        None => Ok((0, 0)),
    }
}
