//! Stores pins and their blobs, and removes those that nothing uses.

use rusqlite::Connection;

use super::error::SqlResult;
use super::sql::Sql;
use crate::Pin;

pub fn is_stored(db: &Connection, pin: &Pin) -> SqlResult<bool> {
    let found: Option<i64> =
        db.value("SELECT 1 FROM pins WHERE pin = ?", [&*pin.document.digest])?;
    Ok(found.is_some())
}

pub fn store(db: &Connection, pin: &Pin) -> SqlResult<()> {
    if !is_stored(db, pin)? {
        for blob in pin.blobs() {
            db.execute_cached(
                "INSERT INTO blobs VALUES (?, ?) ON CONFLICT DO NOTHING",
                (&*blob.digest, &*blob.bytes),
            )?;
            db.execute_cached(
                "INSERT INTO pins VALUES (?, ?) ON CONFLICT DO NOTHING",
                (&*pin.document.digest, &*blob.digest),
            )?;
        }
    }
    Ok(())
}

/// Removes the blobs that nothing holds, and gives the space back. Says how many were plugins.
pub fn remove_unused(db: &Connection) -> SqlResult<u64> {
    db.execute_cached(
        "DELETE FROM blobs WHERE digest IN (SELECT pin FROM pins EXCEPT SELECT pin FROM versions EXCEPT SELECT pin FROM runs)",
        [],
    )?;
    db.execute_cached(
        "DELETE FROM pins WHERE pin NOT IN (SELECT digest FROM blobs)",
        [],
    )?;
    let plugins = db.execute_cached(
        "DELETE FROM blobs WHERE digest NOT IN (SELECT blob FROM pins)",
        [],
    )?;
    // The pragma frees one page for each row that is asked of it.
    db.rows("PRAGMA incremental_vacuum", [], |_| Ok(()))?;
    Ok(plugins as u64)
}
