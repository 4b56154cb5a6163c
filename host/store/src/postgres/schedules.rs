//! The cursors of schedules.

use async_trait::async_trait;
use backstitch_machine::Time;
use tokio_postgres::Row;

use super::Postgres;
use super::database::{column, name, optional_number};
use super::transaction::Transaction;
use crate::encoding::signed;
use crate::{Cursor, Position, Result, Schedules, Version};

#[async_trait]
impl Schedules for Postgres {
    async fn due_schedules(&self, now: Time) -> Result<Vec<Cursor>> {
        let sql = "SELECT * FROM schedules WHERE CASE WHEN is_owed THEN 0 ELSE next END <= $1";
        self.database.all(sql, &[&signed(now)], cursor).await
    }

    async fn move_schedule(&self, from: &Cursor, to: Position) -> Result<bool> {
        let sql = "UPDATE schedules SET next = $1, last = $2, is_owed = $3
                   WHERE tenant = $4 AND workflow = $5 AND pin = $6 AND next IS NOT DISTINCT FROM $7 AND is_owed = $8
                   RETURNING 1";
        let [next, last, old_next] =
            [to.next, to.last, from.position.next].map(|time| time.map(signed));
        let [tenant, workflow, pin] = [&*from.tenant, &*from.workflow, &*from.pin];
        self.database
            .changes_any(
                sql,
                &[
                    &next,
                    &last,
                    &to.is_owed,
                    &tenant,
                    &workflow,
                    &pin,
                    &old_next,
                    &from.position.is_owed,
                ],
            )
            .await
    }
}

/// Points the workflow's schedule at a version that has just been deployed.
pub async fn renew(transaction: &Transaction<'_>, tenant: &str, version: &Version) -> Result<()> {
    let (workflow, pin) = (&*version.workflow, &*version.pin);
    let sql = "SELECT * FROM schedules WHERE tenant = $1 AND workflow = $2 FOR UPDATE";
    let from = match transaction.rows(sql, &[&tenant, &workflow]).await?.first() {
        Some(row) => cursor(row)?.position,
        None => Position::default(),
    };
    let to = from.after_deployment(version.created);
    let [next, last] = [to.next, to.last].map(|time| time.map(signed));
    let sql = "INSERT INTO schedules VALUES ($1, $2, $3, $4, $5, $6)
               ON CONFLICT (tenant, workflow) DO UPDATE SET pin = $3, next = $4, last = $5, is_owed = $6";
    transaction
        .rows(sql, &[&tenant, &workflow, &pin, &next, &last, &to.is_owed])
        .await
        .map(drop)
}

fn cursor(row: &Row) -> Result<Cursor> {
    Ok(Cursor {
        tenant: name(row, 0)?,
        workflow: name(row, 1)?,
        pin: name(row, 2)?,
        position: Position {
            next: optional_number(row, 3)?,
            last: optional_number(row, 4)?,
            is_owed: column(row, 5)?,
        },
    })
}
