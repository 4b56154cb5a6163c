use std::path::PathBuf;

use anyhow::{Result, bail};
use backstitch_runtime::Error;
use backstitch_store::{Postgres, Sqlite};
use clap::Args;

use crate::exit::Exit;
use crate::flags::GlobalFlags;
use crate::output::{escape, print};

/// Copy a SQLite store to a file, as it is at one moment, even while runs write to it
#[derive(Args)]
#[command(
    after_help = "The key file is not in the store; back it up apart. For PostgreSQL, use pg_dump.\n\nExample:\n  backstitch backup /backups/runs.db"
)]
pub struct BackupCommand {
    /// Where to write: a new file, or an earlier backup to replace
    file: PathBuf,
}

impl BackupCommand {
    pub fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let store = global.store()?;
        match store.to_str() {
            Some(url) if Postgres::is_url(url) => bail!(
                "the store {} is in PostgreSQL; back it up with `pg_dump --format custom --schema backstitch`",
                Postgres::name_of(url).map_err(Error::from)?
            ),
            // A URL may hold a password, so it is not shown.
            Some(other) if global.has_memory_store() || other.contains("://") => {
                bail!("only a SQLite store can be backed up; give --store its file")
            }
            _ => {}
        }
        let bytes = Sqlite::back_up(&store, &self.file).map_err(Error::from)?;
        let file = escape(&self.file.to_string_lossy());
        print(format!("wrote {bytes} bytes to {file}"))?;
        Ok(Exit::Done)
    }
}
