//! PostgreSQL's own programs, and those that stand beside it, agree with us.

mod beside_psql;
mod pgbouncer;
mod replication;
