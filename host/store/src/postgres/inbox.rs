//! Correlation ids and signals. An id is stored as its SHA-256, since `text` cannot hold NUL.

use std::time::Duration;

use async_trait::async_trait;
use backstitch_machine::{Event, Refusal};

use super::Postgres;
use super::database::{column, first};
use crate::encoding::encode;
use crate::{Claim, Error, Inbox, News, Result, RunKey, Signal, SignalKey};

/// How long news can be delayed by a notification that was lost.
const NEWS_FALLBACK: Duration = Duration::from_secs(1);

#[async_trait]
impl Inbox for Postgres {
    async fn listen(&self, claim: Claim, correlation_id: &str) -> Result<bool> {
        // A refusal must not rewrite the holder's row, since the holder deletes that by its `ctid`.
        let sql = "WITH claimed AS (SELECT tenant, key FROM runs WHERE key = $1 AND epoch = $2 FOR SHARE),
                        added AS (INSERT INTO listeners SELECT tenant, sha256($3), key FROM claimed ON CONFLICT DO NOTHING RETURNING run)
                   SELECT coalesce((TABLE added), (SELECT run FROM listeners WHERE tenant = claimed.tenant AND correlation_id = sha256($3)))
                   FROM claimed";
        loop {
            let rows = self
                .database
                .execute(sql, &[&claim.run, &claim.epoch, &correlation_id.as_bytes()])
                .await?;
            // It is null if the holder committed after the statement began. The next one sees that.
            if let Some(holder) = column::<Option<RunKey>>(rows.first().ok_or(Error::Fenced)?, 0)? {
                return Ok(holder == claim.run);
            }
        }
    }

    async fn unlisten_all(&self, claim: Claim) -> Result<()> {
        let sql = "WITH claimed AS (SELECT key FROM runs WHERE key = $1 AND epoch = $2 FOR SHARE),
                        freed AS (DELETE FROM listeners WHERE run = (TABLE claimed))
                   TABLE claimed";
        let rows = self
            .database
            .execute(sql, &[&claim.run, &claim.epoch])
            .await?;
        if rows.is_empty() {
            Err(Error::Fenced)
        } else {
            Ok(())
        }
    }

    async fn listener(&self, tenant: &str, correlation_id: &str) -> Result<Option<RunKey>> {
        let sql = "SELECT run FROM listeners WHERE tenant = $1 AND correlation_id = sha256($2)";
        self.database
            .value(sql, &[&tenant, &correlation_id.as_bytes()])
            .await
    }

    async fn send_signal(&self, run: RunKey, event: &Event) -> Result<SignalKey> {
        let sql = "INSERT INTO signals (run, event) VALUES ($1, $2) RETURNING key, pg_notify('backstitch_signals', '')";
        let rows = self.database.execute(sql, &[&run, &encode(event)]).await?;
        Ok(first(&rows)?.unwrap_or_default())
    }

    async fn signals(&self) -> Result<Vec<Signal>> {
        let sql = "SELECT key, run, event FROM signals
                   WHERE NOT is_answered AND (SELECT owner FROM runs WHERE runs.key = run) = $1 ORDER BY key";
        let mut signals = Vec::new();
        for row in self.database.rows(sql, &[&self.lease().owner()]).await? {
            let event: String = column(&row, 2)?;
            signals.extend(Signal::decode(column(&row, 0)?, column(&row, 1)?, &event));
        }
        Ok(signals)
    }

    async fn take_answer(
        &self,
        signal: SignalKey,
    ) -> Result<Option<std::result::Result<(), Refusal>>> {
        // It is read before it is removed, so that a reply that is lost can be asked for again.
        let sql = "SELECT refusal FROM signals WHERE key = $1 AND is_answered";
        let rows = self.database.rows(sql, &[&signal]).await?;
        if rows.is_empty() {
            return Ok(None);
        }
        _ = self
            .database
            .execute("DELETE FROM signals WHERE key = $1", &[&signal])
            .await;
        let refusal =
            first::<Vec<u8>>(&rows)?.map(|why| Refusal(String::from_utf8_lossy(&why).into()));
        Ok(Some(refusal.map_or(Ok(()), Err)))
    }

    async fn news(&self, news: News, poll: Duration) {
        _ = tokio::time::timeout(
            poll.max(NEWS_FALLBACK),
            self.heartbeat.shared.notifier(news).notified(),
        )
        .await;
    }
}
