//! Turns PostgreSQL's errors into the store's.

use std::time::Duration;

use deadpool::managed::PoolError;

use crate::Error;

/// An error inside this backend.
#[derive(Debug, thiserror::Error)]
pub enum PgError {
    #[error("{}", causes(.0))]
    Postgres(#[from] tokio_postgres::Error),
    #[error("{0}")]
    Unreachable(String),
    /// Each way of logging in that was tried, with what came of it.
    #[error("{}", Vec::from_iter(.0.iter().map(|(way, error)| format!("{way}: {error}"))).join("; "))]
    Attempts(Vec<(String, PgError)>),
    #[error("its connections do not keep their server process")]
    SharedSessions,
    #[error(transparent)]
    Store(#[from] Error),
}

impl From<PoolError<PgError>> for PgError {
    fn from(error: PoolError<PgError>) -> Self {
        match error {
            PoolError::Backend(error) => error,
            other => Self::Unreachable(other.to_string()),
        }
    }
}

impl PgError {
    /// The SQLSTATE, if it was the server that refused.
    pub fn code(&self) -> Option<&str> {
        match self {
            Self::Postgres(error) => error.code().map(|code| code.code()),
            Self::Attempts(all) => all.iter().rev().find_map(|(_, error)| error.code()),
            _ => None,
        }
    }

    /// Whether the cause of the client's own error, in any attempt, passes `test`.
    fn has_cause(&self, test: fn(&(dyn std::error::Error + 'static)) -> bool) -> bool {
        match self {
            Self::Postgres(error) => std::error::Error::source(error).is_some_and(test),
            Self::Attempts(all) => all.iter().any(|(_, error)| error.has_cause(test)),
            _ => false,
        }
    }

    /// Classifies it, and adds the store's name and a remedy.
    pub fn to_store_error(&self, store: &str) -> Error {
        if let Self::Store(error) = self {
            return error.clone();
        }
        let say = |what: &str, remedy: &str| format!("the store {store} {what} ({self}); {remedy}");
        let code = self.code().unwrap_or("08000");
        let pooled = || {
            say(
                "is behind a pooler in transaction or statement mode, such as PgBouncer",
                "set its `pool_mode` to `session`, or connect to PostgreSQL directly",
            )
        };
        match (code.get(..2).unwrap_or_default(), code) {
            _ if matches!(self, Self::SharedSessions) => Error::Unusable(pooled()),
            // A prepared statement is missing, or is some other client's.
            (_, "26000" | "42P05") => Error::Unavailable(pooled()),
            ("08", _) if self.has_cause(is_bad_certificate) => Error::Unavailable(say(
                "has a certificate that is not accepted",
                "use the host name that is in it, and give its authority as `sslrootcert`, whose default is ~/.postgresql/root.crt or else `system`",
            )),
            // tokio-postgres has no type for this cause. It picks only the remedy: the kind of error is
            // the same as for any failed connection.
            ("08", _) if self.has_cause(|it| it.to_string() == "password missing") => {
                Error::Unavailable(say(
                    "wants a password",
                    "put it in the URL, in PGPASSWORD, or in a ~/.pgpass of mode 600",
                ))
            }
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

fn is_bad_certificate(cause: &(dyn std::error::Error + 'static)) -> bool {
    let inner = cause.downcast_ref().and_then(std::io::Error::get_ref);
    matches!(
        inner.and_then(|inner| inner.downcast_ref()),
        Some(rustls::Error::InvalidCertificate(_))
    )
}

/// The error and its sources. Of the server's own, just the message: its detail may quote a row.
fn causes(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(source)) => format!("{error}: {source}"),
        (None, None) => error.to_string(),
    }
}

/// Fails `request` after `limit`, since a dead connection cannot be told from a slow one.
pub async fn within<T>(
    limit: Duration,
    request: impl Future<Output = Result<T, PgError>>,
) -> Result<T, PgError> {
    tokio::time::timeout(limit, request)
        .await
        .unwrap_or_else(|_| Err(PgError::Unreachable(format!("no answer within {limit:?}"))))
}
