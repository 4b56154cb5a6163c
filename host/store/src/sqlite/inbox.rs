//! Correlation ids and signals.

use async_trait::async_trait;
use backstitch_machine::{Event, Refusal};
use rusqlite::Connection;

use super::Sqlite;
use super::claims::fence;
use super::error::SqlResult;
use super::sql::Sql;
use crate::encoding::encode;
use crate::{Claim, Inbox, Result, RunKey, Signal, SignalKey};

#[async_trait]
impl Inbox for Sqlite {
    async fn listen(&self, claim: Claim, correlation_id: &str) -> Result<bool> {
        let id = correlation_id.to_owned();
        self.write(move |db| listen(db, claim, &id)).await
    }

    async fn unlisten_all(&self, claim: Claim) -> Result<()> {
        self.write(move |db| unlisten_all(db, claim)).await
    }

    async fn listener(&self, tenant: &str, correlation_id: &str) -> Result<Option<RunKey>> {
        let key = (tenant.to_owned(), correlation_id.to_owned());
        self.read(move |db| {
            db.value(
                "SELECT run FROM listeners WHERE tenant = ? AND correlation_id = ?",
                key,
            )
        })
        .await
    }

    async fn send_signal(&self, run: RunKey, event: &Event) -> Result<SignalKey> {
        let event = encode(event);
        self.write(move |db| {
            db.execute_cached(
                "INSERT INTO signals (run, event) VALUES (?, ?)",
                (run, &event),
            )
            .map(|_| db.last_insert_rowid())
        })
        .await
    }

    async fn signals(&self) -> Result<Vec<Signal>> {
        let owners = self.owners.clone();
        self.read(move |db| signals(db, &owners.me)).await
    }

    async fn take_answer(
        &self,
        signal: SignalKey,
    ) -> Result<Option<std::result::Result<(), Refusal>>> {
        let refusal = self.write(move |db| {
            db.value::<Option<String>>(
                "DELETE FROM signals WHERE key = ? AND is_answered RETURNING refusal",
                [signal],
            )
        });
        Ok(refusal
            .await?
            .map(|refusal| refusal.map_or(Ok(()), |why| Err(Refusal(why)))))
    }
}

fn listen(db: &Connection, claim: Claim, id: &str) -> SqlResult<bool> {
    let tenant = fence(db, claim)?;
    db.execute_cached(
        "INSERT INTO listeners VALUES (?, ?, ?) ON CONFLICT DO NOTHING",
        (&tenant, id, claim.run),
    )?;
    Ok(db.value(
        "SELECT run FROM listeners WHERE tenant = ? AND correlation_id = ?",
        (&tenant, id),
    )? == Some(claim.run))
}

fn unlisten_all(db: &Connection, claim: Claim) -> SqlResult<()> {
    fence(db, claim)?;
    db.execute_cached("DELETE FROM listeners WHERE run = ?", [claim.run])
        .map(drop)
}

fn signals(db: &Connection, owner: &str) -> SqlResult<Vec<Signal>> {
    let rows: Vec<(i64, RunKey, String)> = db.rows(
        "SELECT signals.key, run, event FROM signals CROSS JOIN runs ON runs.key = run WHERE NOT is_answered AND owner = ? ORDER BY 1",
        [owner],
        |row| row.try_into(),
    )?;
    let signals = rows
        .iter()
        .filter_map(|(key, run, event)| Signal::decode(*key, *run, event));
    Ok(signals.collect())
}
