//! Several nodes on one PostgreSQL database, and schedules.

mod chaos;
mod commands;
mod failover;
mod schedules;
mod sharing;
mod sizing;

use test_postgres::Database;

use crate::support::Project;
use crate::support::node::Node;

fn setting(name: &str) -> Option<String> {
    std::env::var(format!("BACKSTITCH_TEST_{name}")).ok()
}

/// A database with the tenant `acme`.
struct Cluster {
    project: Project,
    database: Database,
    token: String,
}

impl Cluster {
    /// `flags` follow `tenant add acme`.
    fn new(flags: &str) -> Self {
        Self::on(Database::shared(), flags)
    }

    fn on(database: Database, flags: &str) -> Self {
        let project = Project::new();
        let token = project.add_tenant(&format!("acme LEDGER {flags} --store {}", database.url()));
        Self {
            project,
            database,
            token,
        }
    }

    /// `more` follows the store's URL: parameters, and then flags.
    fn node(&self, more: &str) -> Node<'_> {
        self.project
            .serve(&format!("--store {}{more}", self.database.url()))
    }

    #[track_caller]
    fn count(&self, rows: &str) -> u64 {
        self.database
            .sql(&format!("SELECT count(*) FROM {rows}"))
            .parse()
            .unwrap()
    }
}
