//! Turns SQLite's errors into the store's.

use std::path::Path;

use rusqlite::{ErrorCode, ffi};

use crate::Error;

pub type SqlResult<T> = Result<T, SqliteError>;

/// An error inside this backend.
#[derive(Debug, thiserror::Error)]
pub enum SqliteError {
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Store(#[from] Error),
}

impl SqliteError {
    /// Classifies it, and adds the store's path and a remedy.
    pub fn into_store_error(self, path: &Path) -> Error {
        let path = path.display();
        let unavailable = |what: &str, remedy: &str| {
            Error::Unavailable(format!("the store {path} {what} ({self}); {remedy}"))
        };
        let code = match &self {
            Self::Store(error) => return error.clone(),
            Self::Sqlite(error) => error.sqlite_error_code(),
            Self::Io(_) => Some(ErrorCode::CannotOpen),
        };
        match code {
            Some(ErrorCode::NotADatabase) => Error::Unusable(format!(
                "{path} is not a store, and was left as it is; give --store another path"
            )),
            Some(ErrorCode::DiskFull) => {
                unavailable("has no room to grow", "free some space on its disk")
            }
            Some(ErrorCode::TooBig) => Error::Damaged(format!(
                "the store {path} cannot hold a record of over 1 GB ({self}); undo the run, and pass such data in files"
            )),
            Some(ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => {
                unavailable("is read-only", "make it and its folder writable")
            }
            Some(ErrorCode::CannotOpen) => unavailable(
                "cannot be opened",
                "check that it is a file, and that this user can write to it, to its folder and to the files beside it",
            ),
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => {
                unavailable("is held by another process", "let that finish")
            }
            Some(ErrorCode::DatabaseCorrupt) | None => Error::Damaged(format!(
                "the store {path} is damaged ({self}); restore it from a backup"
            )),
            Some(_) if self.is_raised_by_trigger() => {
                Error::Unusable(format!("the store {path} {self}; give that to --store"))
            }
            Some(_) => unavailable(
                "cannot be written or read",
                "check that its disk works and has room",
            ),
        }
    }

    /// The only triggers are those that seal a store that has moved. Their message says where to.
    fn is_raised_by_trigger(&self) -> bool {
        matches!(self, Self::Sqlite(rusqlite::Error::SqliteFailure(failure, _))
            if failure.extended_code.get() == ffi::SQLITE_CONSTRAINT_TRIGGER)
    }
}
