//! The store works with PostgreSQL's own tools, with PgBouncer and with logical replication.

mod beside_psql;
mod pgbouncer;
mod replication;
