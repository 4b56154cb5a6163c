//! Opens a store's file, and brings its format up to date.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::time::{Duration, Instant};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior, ffi};

use super::checkpoints;
use super::error::SqlResult;
use crate::{Error, create_private_file, create_private_folder};

/// Number `n` leads from format `n` to format `n + 1`. One that has been released never changes.
const MIGRATIONS: &[&str] = &[
    concat!(
        include_str!("migrations/001_runs.sql"),
        include_str!("migrations/001_tenants.sql"),
        include_str!("migrations/001_schedules.sql")
    ),
    include_str!("migrations/002_usage.sql"),
    include_str!("migrations/003_uncounted.sql"),
    // No table changes, but an older release would misread the new records and headers.
    "",
    concat!(
        include_str!("migrations/005_tables.sql"),
        include_str!("migrations/005_segments.sql")
    ),
];

/// `Stch`, which tells a store from any other database.
pub const APPLICATION_ID: i32 = 0x5374_6368;

/// How long to wait for another process's write. One may be storing a plugin of 256 MiB.
pub const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

/// More than the store has statements, so that none is prepared twice.
const STATEMENTS_KEPT: usize = 256;

/// SQLite would make the file readable by all. Its `-wal` and `-shm` files follow this one's
/// mode and owner.
pub fn create_if_missing(path: &Path) -> std::io::Result<()> {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .map_or(Ok(()), create_private_folder)?;
    // Closing a file that exists would drop the locks that SQLite holds on it in this process.
    match create_private_file(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

pub fn connect(path: &Path) -> SqlResult<Connection> {
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(STATEMENTS_KEPT);
    // Otherwise SQLite plans some statements for the values that are bound, and compiles them at each use.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    Ok(connection)
}

/// The connection that writes. A file that is not a store is refused before anything changes it.
pub fn connect_writer(path: &Path) -> SqlResult<Connection> {
    // SQLite takes a file of one byte for an empty one, and would write over it.
    if fs::metadata(path)?.len() == 1 {
        return Err(
            rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_NOTADB), None).into(),
        );
    }
    let mut connection = connect(path)?;
    let format = format_of(&connection, path)?;
    // In WAL mode only FULL syncs each commit, and on macOS only `fullfsync` reaches the disk.
    connection.execute_batch(
        "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA journal_size_limit = 67108864",
    )?;
    connection.pragma_update(None, "wal_autocheckpoint", checkpoints::MAX_PAGES)?;
    if format == 0 {
        // It lets a prune give space back, and cannot be turned on later.
        retry_while_busy(|| connection.execute_batch("PRAGMA auto_vacuum = INCREMENTAL"))?;
    }
    // Every time, since a backup is not in WAL mode. A read-only copy of the current format is read as it is.
    match retry_while_busy(|| connection.execute_batch("PRAGMA journal_mode = WAL")) {
        Err(error) if error.sqlite_error_code() == Some(ErrorCode::ReadOnly) => {}
        outcome => outcome?,
    }
    if format < MIGRATIONS.len() {
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        // Another process may have got there first.
        for migration in &MIGRATIONS[format_of(&transaction, path)?..] {
            transaction.execute_batch(migration)?;
        }
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", MIGRATIONS.len() as i64)?;
        transaction.commit()?;
    }
    Ok(connection)
}

/// A change of journal mode ignores the busy timeout, so it has to be retried.
fn retry_while_busy(action: impl Fn() -> rusqlite::Result<()>) -> rusqlite::Result<()> {
    let started = Instant::now();
    loop {
        match action() {
            Err(error)
                if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
                    && started.elapsed() < BUSY_TIMEOUT =>
            {
                std::thread::sleep(Duration::from_millis(fastrand::u64(1..10)));
            }
            outcome => return outcome,
        }
    }
}

/// 0 for an empty file.
pub fn format_of(connection: &Connection, path: &Path) -> SqlResult<usize> {
    let (application, format, tables): (i32, u32, i64) = connection.query_row(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version",
        [],
        |row| row.try_into(),
    )?;
    let (path, known) = (path.display(), MIGRATIONS.len());
    match (application, format as usize, tables) {
        (0, 0, 0) => Ok(0),
        (APPLICATION_ID, format, _) if format <= known => Ok(format),
        (APPLICATION_ID, format, _) => Err(Error::Unusable(format!(
            "the store {path} has format {format}, and this version of Backstitch reads formats up to {known}; upgrade Backstitch"
        ))
        .into()),
        _ => Err(Error::Unusable(format!("{path} is some other program's SQLite database, not a store; give --store another path")).into()),
    }
}

#[cfg(test)]
mod tests {
    use rusqlite::StatementStatus;

    use super::*;

    #[test]
    fn a_statement_is_compiled_once_whatever_is_bound() {
        let connection = connect(":memory:".as_ref()).unwrap();
        let mut statement = connection
            .prepare("SELECT * FROM sqlite_schema LIMIT ?")
            .unwrap();
        for limit in 1..5 {
            statement.exists([limit]).unwrap();
        }
        assert_eq!(statement.get_status(StatementStatus::RePrepare), 0);
    }
}
