//! Gives a store up, so that its runs can move to another.

use std::path::Path;

use rusqlite::Connection;

use super::error::SqlResult;
use super::open;
use super::owner::Owners;
use super::sql::Sql;
use crate::{Error, Result};

/// Lets `copy` read the store while nothing writes it. If that succeeds the store can still be read,
/// but drives no run again, so that no run is ever driven from both.
pub fn hand_over<T>(
    path: &Path,
    destination: &str,
    copy: impl FnOnce(&Connection) -> Result<T>,
) -> Result<T> {
    if !path.is_file() {
        return Err(Error::Unusable(format!(
            "there is no store at {}",
            path.display()
        )));
    }
    let attempt = || -> SqlResult<T> {
        let path = path.canonicalize()?;
        let db = open::connect_writer(&path)?;
        db.execute_batch("BEGIN IMMEDIATE")?;
        let refuse =
            |why: &str| Err(Error::Unusable(format!("the store {} {why}", path.display())).into());
        if db
            .value::<i64>(
                "SELECT 1 FROM sqlite_schema WHERE name = 'moved_runs_INSERT'",
                [],
            )?
            .is_some()
        {
            return refuse("has been moved already");
        }
        let (owners, sql) = (
            Owners::new(&path),
            "SELECT DISTINCT owner FROM runs WHERE owner IS NOT NULL",
        );
        if db
            .rows(sql, [], |row| row.get::<_, String>(0))?
            .iter()
            .any(|owner| owners.is_alive(owner))
        {
            return refuse("has runs that a live process is driving; stop that process first");
        }
        // Triggers seal the file even against a process that has it open, or an older release.
        let message = format!("has moved to {destination}").replace('\'', "''");
        for table in ["runs", "tenants", "tokens", "versions"] {
            for change in ["INSERT", "UPDATE", "DELETE"] {
                db.execute_batch(&format!(
                    "CREATE TRIGGER moved_{table}_{change} BEFORE {change} ON {table} BEGIN SELECT raise(ABORT, '{message}'); END"
                ))?;
            }
        }
        let copied = copy(&db)?;
        db.execute_batch("COMMIT")?;
        Ok(copied)
    };
    attempt().map_err(|error| error.into_store_error(path))
}
