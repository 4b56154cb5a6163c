//! Finds out whether a pooler shares the server's sessions between its clients.
//!
//! The store keeps settings, prepared statements and `LISTEN` in its sessions, so it cannot work
//! through one that does. The check comes before any of those, which would leak to other clients.

use std::collections::HashSet;
use std::time::Duration;

use super::address::Address;
use super::error::{PgError, within};
use super::login::{Session, ask, log_in};

/// Names a server process, even among several servers.
const PROCESS: &str = "SELECT pg_backend_pid() || ' ' || pg_postmaster_start_time()";

/// A pooler in session mode that has no process to spare keeps the second client waiting.
const SECOND_TIMEOUT: Duration = Duration::from_secs(5);

/// Gives the sessions that it opened, for the pool to use.
///
/// Two clients each ask twice which process serves them. A pooler that reuses the last free process
/// gives both the same one, and one that takes them in turn gives a client two.
pub async fn check(address: &Address) -> Result<Vec<Session>, PgError> {
    let first = log_in(address, None).await?;
    let mut seen = processes(&first).await?;
    let second = within(SECOND_TIMEOUT, async {
        let session = log_in(address, None).await?;
        Ok((processes(&session).await?, session))
    });
    // If there is no second connection to be had, whatever needs one will say why.
    let (seen_by_second, second) = second.await.ok().unzip();
    seen.extend(processes(&first).await?);
    if seen.len() > 1 || seen_by_second.is_some_and(|other| other.len() > 1 || other == seen) {
        return Err(PgError::SharedSessions);
    }
    Ok([first].into_iter().chain(second).collect())
}

async fn processes(session: &Session) -> Result<HashSet<String>, PgError> {
    let client = &session.client;
    Ok([ask(client, PROCESS).await?, ask(client, PROCESS).await?].into())
}
