use std::path::PathBuf;

use anyhow::{Context, Result};
use backstitch_runtime::Error;
use backstitch_store::Postgres;
use clap::Args;

use crate::exit::Exit;
use crate::flags::GlobalFlags;
use crate::output::{count, print};

/// Move a SQLite store into the empty PostgreSQL one that --store names, waiting runs included
#[derive(Args)]
#[command(
    after_help = "Stop whatever uses the file first. Afterwards it can be read, but drives no run.\n\nExample:\n  backstitch migrate store.db --store postgres://backstitch@db.example.com/backstitch"
)]
pub struct MigrateCommand {
    /// The SQLite store
    file: PathBuf,
}

impl MigrateCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let url = global.store.as_ref().and_then(|store| store.to_str());
        let url = url
            .filter(|url| Postgres::is_url(url))
            .context("there is nowhere to move it to; give --store a postgres:// URL")?;
        anyhow::ensure!(
            !self.file.to_string_lossy().contains("://"),
            "only a SQLite file can be moved; between PostgreSQL databases, use pg_dump"
        );
        let store = Postgres::connect(url).await.map_err(Error::from)?;
        let moved = store.import(self.file).await.map_err(Error::from)?;
        print(format!(
            "moved {} and {}",
            count(moved.runs, "run"),
            count(moved.tenants, "tenant")
        ))?;
        Ok(Exit::Done)
    }
}
