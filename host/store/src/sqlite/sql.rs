//! Runs statements and reads their columns.

use backstitch_machine::Status;
use rusqlite::types::{FromSql, Type};
use rusqlite::{Connection, OptionalExtension, Params, Row};

use super::error::SqlResult;

/// Statements that are prepared once.
pub trait Sql {
    fn execute_cached(&self, sql: &str, params: impl Params) -> SqlResult<usize>;
    /// The first column of the first row.
    fn value<T: FromSql>(&self, sql: &str, params: impl Params) -> SqlResult<Option<T>>;
    fn rows<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> SqlResult<Vec<T>>;
}

impl Sql for Connection {
    fn execute_cached(&self, sql: &str, params: impl Params) -> SqlResult<usize> {
        Ok(self.prepare_cached(sql)?.execute(params)?)
    }

    fn value<T: FromSql>(&self, sql: &str, params: impl Params) -> SqlResult<Option<T>> {
        Ok(self
            .prepare_cached(sql)?
            .query_row(params, |row| row.get(0))
            .optional()?)
    }

    fn rows<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> SqlResult<Vec<T>> {
        Ok(self
            .prepare_cached(sql)?
            .query_map(params, read)?
            .collect::<rusqlite::Result<_>>()?)
    }
}

pub fn number(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    Ok(row.get::<_, i64>(column)? as u64)
}

pub fn optional_number(row: &Row<'_>, column: usize) -> rusqlite::Result<Option<u64>> {
    Ok(row.get::<_, Option<i64>>(column)?.map(i64::cast_unsigned))
}

pub fn status(row: &Row<'_>, column: usize) -> rusqlite::Result<Status> {
    row.get_ref(column)?
        .as_str()?
        .parse()
        .map_err(|why: String| {
            rusqlite::Error::FromSqlConversionFailure(column, Type::Text, why.into())
        })
}
