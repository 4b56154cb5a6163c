//! A project with a store of either kind, and the archive that both are kept in.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use test_postgres::Database;

use super::cases::{Body, Case};
use crate::support::node::text;
use crate::support::{Output, Project};

/// The folder, in a release's, that has the archives and their workflows.
pub const FOLDER: &str = "unfinished";

#[derive(Clone, Copy)]
pub enum Store {
    Sqlite,
    Postgres,
}

pub struct Installation {
    pub project: Project,
    /// `None` on SQLite.
    database: Option<Database>,
}

impl Installation {
    pub fn new(store: Store) -> Self {
        Self {
            project: Project::new(),
            database: matches!(store, Store::Postgres).then(Database::shared),
        }
    }

    /// A copy of what a release left in `folder`.
    pub fn restore(store: Store, folder: &Path) -> Self {
        let site = Self::new(store);
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            let name = entry.file_name().into_string().unwrap();
            site.project.write(&name, fs::read(entry.path()).unwrap());
        }
        site.tool(Command::new("tar").args(["--no-same-owner", "-xzf", site.archive()]));
        if let Some(database) = &site.database {
            site.tool(database.server.client("psql").args([
                "--no-psqlrc",
                "--set=ON_ERROR_STOP=1",
                "--file=store.sql",
                &database.name,
            ]));
        }
        site
    }

    /// Writes the store, and all that its runs did outside it, to an archive in `folder`.
    pub fn save(&self, folder: &Path) {
        let store = match &self.database {
            Some(database) => self.dump(database),
            None => {
                // This folds the write-ahead log in, and drops free pages.
                self.project.run_sql("VACUUM");
                assert!(!self.project.path("store.db-wal").exists());
                "store.db"
            }
        };
        let stored = fs::read(self.project.path(store)).unwrap();
        let here = self.project.path("");
        assert!(!String::from_utf8_lossy(&stored).contains(here.to_str().unwrap()));
        self.tool(
            Command::new("tar")
                .args(["--sort=name", "--numeric-owner", "--owner=0", "--group=0"])
                .args(["--mtime=2020-01-02 UTC", "-czf"])
                .arg(folder.join(self.archive()))
                .args([store, "ledger", "data", "key", "token", "word"]),
        );
    }

    fn dump(&self, database: &Database) -> &'static str {
        // A lease goes by the database's clock, which was not set back with the processes'.
        database.sql("UPDATE owners SET expires = '2020-01-02 UTC'");
        let dump = self.tool(database.server.client("pg_dump").args([
            "--no-owner",
            "--no-privileges",
            "--schema=backstitch",
            &database.name,
        ]));
        // Only some versions of PostgreSQL know the last three.
        let unwanted = [
            "-- Dumped ",
            "\\restrict ",
            "\\unrestrict ",
            "SET transaction_timeout ",
        ];
        let lines = dump.stdout.split_inclusive('\n');
        let lines = lines.filter(|line| !unwanted.iter().any(|start| line.starts_with(start)));
        self.project.write("store.sql", String::from_iter(lines));
        "store.sql"
    }

    fn archive(&self) -> &'static str {
        match self.database {
            Some(_) => "postgres.tar.gz",
            None => "sqlite.tar.gz",
        }
    }

    #[track_caller]
    fn tool(&self, command: &mut Command) -> Output {
        self.project.set_up(command);
        self.project.spawn(command).wait().exits(0)
    }

    /// The flag that names the store.
    pub fn store(&self) -> String {
        match &self.database {
            Some(database) => format!("--store {}", database.url()),
            None => "--store store.db".into(),
        }
    }
}

/// The entry for a step in what `show --json` printed, or null.
pub fn step<'a>(shown: &'a Value, path: &str) -> &'a Value {
    let mut steps = shown["steps"].as_array().unwrap().iter();
    steps
        .find(|step| step["step"] == path)
        .unwrap_or(&Value::Null)
}

/// The id of the run that holds the case's body: its own, or the one that it spawned.
pub fn body_run_id(case: Case, show: impl FnOnce(&str) -> Value) -> String {
    match case.body {
        Body::Spawn => text(&step(&show(&case.id()), "body")["result"]["id"]).into(),
        _ => case.id(),
    }
}
