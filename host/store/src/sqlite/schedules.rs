//! The cursors of schedules.

use async_trait::async_trait;
use backstitch_machine::Time;
use rusqlite::{Connection, Row, params};

use super::Sqlite;
use super::error::SqlResult;
use super::sql::{Sql, optional_number};
use crate::encoding::signed;
use crate::{Cursor, Position, Result, Schedules, Version};

#[async_trait]
impl Schedules for Sqlite {
    async fn due_schedules(&self, now: Time) -> Result<Vec<Cursor>> {
        let sql = "SELECT tenant, workflow, pin, next, last, is_owed FROM schedules WHERE iif(is_owed, 0, next) <= ?";
        self.read(move |db| {
            db.rows(sql, [signed(now)], |row| {
                Ok(Cursor {
                    tenant: row.get(0)?,
                    workflow: row.get(1)?,
                    pin: row.get(2)?,
                    position: read_position(row, 3)?,
                })
            })
        })
        .await
    }

    async fn move_schedule(&self, from: &Cursor, to: Position) -> Result<bool> {
        let sql = "UPDATE schedules SET next = ?, last = ?, is_owed = ?
                   WHERE tenant = ? AND workflow = ? AND pin = ? AND next IS ? AND is_owed = ?";
        let Cursor {
            tenant,
            workflow,
            pin,
            position,
        } = from.clone();
        let [next, last, old_next] = [to.next, to.last, position.next].map(|time| time.map(signed));
        self.write(move |db| {
            let params = params![
                next,
                last,
                to.is_owed,
                &*tenant,
                &*workflow,
                &*pin,
                old_next,
                position.is_owed
            ];
            Ok(db.execute_cached(sql, params)? > 0)
        })
        .await
    }
}

/// Points the workflow's schedule at a version that has just been deployed.
pub fn renew(db: &Connection, tenant: &str, version: &Version) -> SqlResult<()> {
    let sql = "SELECT next, last, is_owed FROM schedules WHERE tenant = ? AND workflow = ?";
    let mut stored = db.rows(sql, (tenant, &*version.workflow), |row| {
        read_position(row, 0)
    })?;
    let to = stored
        .pop()
        .unwrap_or_default()
        .after_deployment(version.created);
    let [next, last] = [to.next, to.last].map(|time| time.map(signed));
    db.execute_cached(
        "REPLACE INTO schedules VALUES (?, ?, ?, ?, ?, ?)",
        (
            tenant,
            &*version.workflow,
            &*version.pin,
            next,
            last,
            to.is_owed,
        ),
    )?;
    Ok(())
}

fn read_position(row: &Row<'_>, first: usize) -> rusqlite::Result<Position> {
    Ok(Position {
        next: optional_number(row, first)?,
        last: optional_number(row, first + 1)?,
        is_owed: row.get(first + 2)?,
    })
}
