//! Copies a store while others write to it.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rusqlite::ErrorCode;

use super::error::SqliteError;
use super::{Sqlite, open};
use crate::{Error, Result, create_private_file};

/// What SQLite and the store keep beside a database, under its name.
const COMPANIONS: [&str; 4] = ["-wal", "-shm", "-journal", "-owners"];

impl Sqlite {
    /// Writes the store at `path`, as it is at one moment, to the file `copy`, and gives its size.
    ///
    /// The copy appears whole or not at all, and replaces nothing but an earlier backup. The store
    /// is not migrated, and its writers are not held up. This blocks.
    pub fn back_up(path: &Path, copy: &Path) -> Result<u64> {
        let missing = || {
            Error::Unusable(format!(
                "there is no store at {}; give --store the one to back up",
                path.display()
            ))
        };
        if !path.is_file() {
            return Err(missing());
        }
        let of_store = |error: SqliteError| error.into_store_error(path);
        let cannot = |why: &dyn std::fmt::Display, remedy: &str| {
            format!("cannot back up to {} ({why}); {remedy}", copy.display())
        };
        let unwritable = |why: &dyn std::fmt::Display| {
            Error::Unavailable(cannot(
                why,
                "check that its folder is writable and has room",
            ))
        };
        let store = path
            .canonicalize()
            .map_err(|error| of_store(error.into()))?;
        let (folder, copy) = place(&store, copy).map_err(|why| {
            Error::Unusable(cannot(
                &why,
                "give the path of a new file in a folder that exists",
            ))
        })?;

        let connection = open::connect(&store).map_err(of_store)?;
        if open::format_of(&connection, path).map_err(of_store)? == 0 {
            return Err(missing());
        }
        let draft = tempfile::Builder::new()
            .prefix(".backup-")
            .make_in(&folder, create_private_file)
            .map_err(|error| unwritable(&error))?;
        // This reads in one transaction. The `.backup` of `sqlite3` starts again at each write by another process.
        let name = draft.path().as_os_str().as_encoded_bytes();
        let copied = connection.execute("VACUUM INTO CAST(? AS TEXT)", [name]);
        copied.map_err(|error| match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure | ErrorCode::CannotOpen) => {
                unwritable(&error)
            }
            _ => of_store(error.into()),
        })?;
        let keep = || -> io::Result<u64> {
            draft.as_file().sync_all()?;
            let size = draft.persist(&copy)?.metadata()?.len();
            #[cfg(unix)]
            File::open(&folder)?.sync_all()?;
            Ok(size)
        };
        keep().map_err(|error| unwritable(&error))
    }
}

/// The copy's folder and its path in that, unless writing there could destroy something.
fn place(store: &Path, copy: &Path) -> io::Result<(PathBuf, PathBuf)> {
    let refuse = |why: &str| Err(io::Error::other(why));
    let copy = std::path::absolute(copy)?;
    let (Some(folder), Some(name), false) = (copy.parent(), copy.file_name(), copy.is_dir()) else {
        return refuse("it is a folder");
    };
    let folder = folder.canonicalize()?;
    let copy = copy.canonicalize().unwrap_or_else(|_| folder.join(name));
    let beside = |path: &Path, suffix: &str| {
        let mut path = path.as_os_str().to_owned();
        path.push(suffix);
        PathBuf::from(path)
    };
    if copy == store || COMPANIONS.iter().any(|it| copy == beside(store, it)) {
        return refuse("it is part of the store");
    }
    // SQLite would apply such a log to the copy.
    if ["-wal", "-journal"]
        .iter()
        .any(|it| beside(&copy, it).exists())
    {
        return refuse("the log of another database is beside it");
    }
    if fs::symlink_metadata(&copy).is_ok() && !(copy.is_file() && is_replaceable(&copy)?) {
        return refuse("it exists, and is not a backup or has since been opened as a store");
    }
    Ok((copy.parent().unwrap_or(&folder).into(), copy))
}

/// Whether a file is empty, or a store that is not in WAL mode, as any that has been opened is.
fn is_replaceable(path: &Path) -> io::Result<bool> {
    let mut header = Vec::new();
    File::open(path)?.take(100).read_to_end(&mut header)?;
    let is_ours = header.get(68..72) == Some(&open::APPLICATION_ID.to_be_bytes());
    Ok(header.is_empty() || is_ours && header[18] == 1)
}
