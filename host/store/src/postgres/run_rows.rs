//! The part that creating and appending share: the rows that a batch of writes adds beside `runs`.
//!
//! A statement has only the parts that its batch needs, since each costs the server time to set up
//! even if it has no rows.

use std::collections::BTreeMap;

use super::statement::{Statement, unnest};
use super::usage;
use crate::catalog::UsageChange;
use crate::journal::{Encoded, EncodedChange};

/// One write of a batch.
pub struct RunRows<'a> {
    /// Only a new run has one.
    pub header: Option<&'a str>,
    pub append: &'a Encoded,
    pub usage: UsageChange,
}

/// The key of the run that the write `given.write` is for, or null if that write was not accepted.
pub const RUN: &str = "(SELECT keys FROM accepted)[write]";

const TENANT: &str = "(SELECT tenants FROM accepted)[write]";

/// The statement must already define `accepted`: one row of two arrays, `keys` and `tenants`, with an
/// element for each write. A write whose key is null is skipped.
pub fn add_to<'a>(statement: &mut Statement<'a>, batch: &[RunRows<'a>]) {
    let (mut lines, mut unlistened, mut answers) = (Vec::new(), Vec::new(), Vec::new());
    let mut usage_changes = Vec::new();
    // Only the last change to each entry of the undo log counts. `None` removes it.
    let mut entries = BTreeMap::new();
    for (
        write,
        RunRows {
            header,
            append,
            usage,
        },
    ) in (1_i64..).zip(batch)
    {
        lines.extend(header.map(|header| (write, 0, header)));
        lines.extend(
            append
                .chunks
                .iter()
                .map(|chunk| (write, chunk.upto, &*chunk.lines)),
        );
        answers.extend(
            append
                .answers
                .iter()
                .map(|(signal, refusal)| (write, *signal, refusal.as_deref())),
        );
        if *usage != UsageChange::default() {
            usage_changes.push((write, *usage));
        }
        for change in &append.changes {
            match change {
                EncodedChange::AddEffect {
                    position,
                    zones,
                    effect,
                } => {
                    entries.insert((write, *position), Some((&**zones, &**effect)));
                }
                EncodedChange::RemoveEffect(position) => {
                    entries.insert((write, *position), None);
                }
                EncodedChange::Unlisten(id) => unlistened.push((write, id.as_bytes())),
            }
        }
    }
    let (mut added_effects, mut removed_effects) = (Vec::new(), Vec::new());
    for ((write, position), entry) in entries {
        match entry {
            Some((zones, effect)) => added_effects.push((write, position, zones, effect)),
            None => removed_effects.push((write, position)),
        }
    }

    if !lines.is_empty() {
        let given = unnest!(statement, lines, |row| [write: row.0, upto: row.1, lines: row.2]);
        let sql = format!(
            "INSERT INTO journal SELECT {RUN}, upto, lines FROM {given} WHERE {RUN} IS NOT NULL"
        );
        statement.with("added_lines", &sql);
    }
    if !usage_changes.is_empty() {
        let given = unnest!(statement, usage_changes, |row| [write: row.0, runs: row.1.runs, bytes: row.1.bytes]);
        let changes = format!("SELECT {TENANT}, runs, bytes FROM {given} WHERE {RUN} IS NOT NULL");
        statement.with("counted", &usage::add_sql(&changes));
    }
    if !added_effects.is_empty() {
        let given = unnest!(statement, added_effects, |row| [write: row.0, position: row.1, zones: row.2, effect: row.3]);
        let sql = format!(
            "INSERT INTO effects SELECT {RUN}, position, zones, effect FROM {given} WHERE {RUN} IS NOT NULL
             ON CONFLICT (run, position) DO UPDATE SET zones = excluded.zones, effect = excluded.effect"
        );
        statement.with("added_effects", &sql);
    }
    if !removed_effects.is_empty() {
        let given = unnest!(statement, removed_effects, |row| [write: row.0, position: row.1]);
        let condition = format!("run = {RUN} AND position = given.position");
        statement.with(
            "removed_effects",
            &delete_each("effects", &given, &condition),
        );
    }
    if !unlistened.is_empty() {
        let given = unnest!(statement, unlistened, |row| [write: row.0, id: row.1]);
        let condition =
            format!("tenant = {TENANT} AND correlation_id = sha256(id) AND run = {RUN}");
        statement.with("unlistened", &delete_each("listeners", &given, &condition));
    }
    if !answers.is_empty() {
        let given = unnest!(statement, answers, |row| [write: row.0, signal: row.1, refusal: row.2.map(str::as_bytes)]);
        let sql = format!(
            "UPDATE signals SET is_answered = true, refusal = given.refusal, event = ''
             FROM {given} WHERE key = signal AND {RUN} IS NOT NULL"
        );
        statement.with("answered", &sql);
    }
}

/// Deletes the row of `table` that each row of `given` names. A join could be planned as a scan of
/// the whole table, if that was empty at the time.
fn delete_each(table: &str, given: &str, condition: &str) -> String {
    format!(
        "DELETE FROM {table} WHERE ctid = ANY (ARRAY(SELECT (SELECT ctid FROM {table} WHERE {condition}) FROM {given}))"
    )
}
