//! Builds a statement whose parameters are arrays, with an element for each row of a batch.

use tokio_postgres::types::ToSql;

pub type Values<'a> = Vec<Box<dyn ToSql + Send + Sync + 'a>>;

#[derive(Default)]
pub struct Statement<'a> {
    pub sql: String,
    pub params: Values<'a>,
}

impl<'a> Statement<'a> {
    /// Adds an array parameter, and gives its placeholder.
    pub fn array<T: Element + 'a>(&mut self, values: impl Iterator<Item = T>) -> String {
        self.params.push(Box::new(Vec::from_iter(values)));
        format!("${}::{}[]", self.params.len(), T::SQL_TYPE)
    }

    /// Adds a query to the statement's `WITH` clause.
    pub fn with(&mut self, name: &str, query: &str) {
        let separator = if self.sql.is_empty() { "WITH " } else { ", " };
        self.sql
            .extend([separator, name, " AS MATERIALIZED (", query, ")"]);
    }

    /// Ends the statement with its main query.
    pub fn finish(mut self, query: &str) -> Self {
        self.sql.extend([" ", query]);
        self
    }
}

/// `unnest!(statement, rows, |row| [a: row.x, b: row.y])` adds an array parameter for each column, and
/// gives the SQL of a table `given (a, b, number)`, where `number` counts the rows from 1.
macro_rules! unnest {
    ($statement:expr, $rows:expr, |$row:pat_param| [$($name:ident: $value:expr),+ $(,)?]) => {{
        let arrays = [$($statement.array($rows.iter().map(|$row| $value))),+].join(", ");
        let names = concat!($(stringify!($name), ", ",)+ "number");
        format!("unnest({arrays}) WITH ORDINALITY AS given ({names})")
    }};
}
pub(super) use unnest;

/// A value that an array parameter can hold.
pub trait Element: ToSql + Send + Sync {
    const SQL_TYPE: &'static str;
}

impl Element for bool {
    const SQL_TYPE: &'static str = "boolean";
}

impl Element for i64 {
    const SQL_TYPE: &'static str = "bigint";
}

impl Element for &str {
    const SQL_TYPE: &'static str = "text";
}

impl Element for &[u8] {
    const SQL_TYPE: &'static str = "bytea";
}

impl<T: Element> Element for Option<T> {
    const SQL_TYPE: &'static str = T::SQL_TYPE;
}
