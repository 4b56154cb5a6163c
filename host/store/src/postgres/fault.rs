//! What can go wrong, and how it is put in words.

use std::time::Duration;

use deadpool_postgres::{HookError, PoolError};

use crate::Error;
use crate::tenancy::too_much_stored;

/// An error that has yet to be put in words.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{}", causes(.0))]
    Postgres(#[from] tokio_postgres::Error),
    #[error("{0}")]
    Unreachable(String),
    #[error(transparent)]
    Store(#[from] Error),
}

impl From<PoolError> for Fault {
    fn from(error: PoolError) -> Self {
        match error {
            PoolError::Backend(error) | PoolError::PostCreateHook(HookError::Backend(error)) => {
                error.into()
            }
            other => Self::Unreachable(other.to_string()),
        }
    }
}

impl Fault {
    /// The SQLSTATE, if it was the server that refused.
    pub fn code(&self) -> Option<&str> {
        match self {
            Self::Postgres(error) => error.code().map(|code| code.code()),
            _ => None,
        }
    }

    pub fn explain(&self, store: &str) -> Error {
        if let Self::Store(error) = self {
            return error.clone();
        }
        let say = |what: &str, cure: &str| format!("the store {store} {what} ({self}); {cure}");
        let code = self.code().unwrap_or("08000");
        match (code.get(..2).unwrap_or_default(), code) {
            (_, "BS001") => Error::Fenced,
            (_, "BS002") => too_much_stored(self.to_string().parse().unwrap_or_default()),
            ("28", _) => Error::Unusable(say(
                "refused the login",
                "check the URL's user and password, and the server's pg_hba.conf",
            )),
            (_, "3D000") => Error::Unusable(say("does not exist", "make it with `createdb`")),
            (_, "42501") => Error::Unusable(say(
                "is closed to this user",
                "make the user the owner of the database, or of its schema `backstitch`",
            )),
            (_, "53100") => {
                Error::Unavailable(say("has no room to grow", "free some space on its disk"))
            }
            (_, "53300") => Error::Unavailable(say(
                "has too many connections",
                "raise its max_connections, or lower `pool_size` in the URL",
            )),
            (_, "25006") => Error::Unavailable(say("is read-only", "give the URL of the primary")),
            ("22" | "54", _) => {
                Error::Damaged(say("cannot hold a value", "make that shorter, with no NUL"))
            }
            (_, "XX001" | "XX002" | "42P01" | "42883") => {
                Error::Damaged(say("is damaged", "restore it from a backup"))
            }
            ("08" | "57", _) => Error::Unavailable(say(
                "cannot be reached",
                "check that PostgreSQL is up, and the URL's host, port and sslmode",
            )),
            _ => Error::Unavailable(say("could not do what was asked", "try again")),
        }
    }
}

/// The error and its sources. Of the server's own, just the message: its detail may quote a row.
pub fn causes(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(source)) => format!("{error}: {source}"),
        (None, None) => error.to_string(),
    }
}

/// A connection that has gone silent looks like a slow one, until this says otherwise.
pub async fn within<T>(
    limit: Duration,
    request: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Fault> {
    tokio::time::timeout(limit, request)
        .await
        .unwrap_or_else(|_| Err(Fault::Unreachable(format!("no answer within {limit:?}"))))
}
