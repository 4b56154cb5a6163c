//! Logical replication copies rows but not sequences, so a replica that takes over would hand out
//! keys that are in use.

use tokio_postgres::Client;

use super::error::PgError;

/// Moves each sequence past its table's keys. A store whose sequences are ahead is only read.
pub async fn catch_up(client: &Client) -> Result<(), PgError> {
    let statements = ["runs", "signals"].map(|table| {
        let behind = format!(
            "FROM {table}_key_seq, (SELECT max(key) FROM {table}) AS used
             WHERE used.max >= last_value + is_called::integer"
        );
        // It looks again under the lock, since another node may have moved it and started runs.
        format!(
            "SELECT pg_advisory_xact_lock(hashtext('backstitch sequences'), 0) {behind};
             SELECT setval('{table}_key_seq', used.max) {behind};"
        )
    });
    match client
        .batch_execute(&statements.concat())
        .await
        .map_err(PgError::from)
    {
        // A user or a server that may only read starts no runs.
        Err(error) if matches!(error.code(), Some("42501" | "25006")) => Ok(()),
        outcome => outcome,
    }
}
