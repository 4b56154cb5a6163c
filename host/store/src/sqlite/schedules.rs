//! The cursors of schedules.

use async_trait::async_trait;
use backstitch_machine::Time;
use rusqlite::params;

use super::{Sql, Sqlite};
use crate::encoding::signed;
use crate::{Cursor, Position, Result, Schedules};

#[async_trait]
impl Schedules for Sqlite {
    async fn due_schedules(&self, now: Time) -> Result<Vec<Cursor>> {
        let sql = "SELECT tenant, workflow, pin, next, last, is_owed FROM schedules WHERE iif(is_owed, 0, next) <= ?";
        self.read(move |db| {
            db.rows(sql, [signed(now)], |row| {
                let name = |index| row.get::<_, String>(index).map(Into::into);
                let time = |index| {
                    row.get(index)
                        .map(|time: Option<i64>| time.map(i64::cast_unsigned))
                };
                Ok(Cursor {
                    tenant: name(0)?,
                    workflow: name(1)?,
                    pin: name(2)?,
                    position: Position {
                        next: time(3)?,
                        last: time(4)?,
                        is_owed: row.get(5)?,
                    },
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
            Ok(db.change(sql, params)? > 0)
        })
        .await
    }
}
