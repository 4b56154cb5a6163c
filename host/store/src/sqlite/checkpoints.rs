//! When to fold the write-ahead log into the file.
//!
//! A checkpoint holds writes up for a few milliseconds, so it should be rare. But it lets the log be
//! written from its start again, and a sync takes half as long where the file need not grow. So one is
//! due soon after the log has outgrown its file, which makes the next a little later.

use std::path::{Path, PathBuf};

/// 32 MB of log, past which SQLite makes one by itself. Commits rewrite the same few pages, so a rarer
/// checkpoint is hardly a longer one.
pub const MAX_PAGES: i64 = 8000;

const MIN_COMMITS: u64 = 500;
const COMMITS_PER_SIZE_CHECK: u64 = 20;

pub struct Checkpoints {
    log: PathBuf,
    /// The log's size at the last checkpoint.
    size: u64,
    /// Commits since the last checkpoint.
    commits: u64,
    is_due: bool,
}

impl Checkpoints {
    pub fn new(store: &Path) -> Self {
        let mut log = store.as_os_str().to_owned();
        log.push("-wal");
        Self {
            log: log.into(),
            size: 0,
            commits: 0,
            is_due: false,
        }
    }

    fn size_now(&self) -> u64 {
        self.log.metadata().map_or(0, |log| log.len())
    }

    pub fn count_commit(&mut self) {
        self.commits += 1;
        if self.commits >= MIN_COMMITS && self.commits.is_multiple_of(COMMITS_PER_SIZE_CHECK) {
            self.is_due = self.size_now() > self.size;
        }
    }

    pub fn is_due(&self) -> bool {
        self.is_due
    }

    /// A failure is ignored, since the next checkpoint does the same work.
    pub fn make(&mut self, connection: &rusqlite::Connection) {
        _ = connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()));
        (self.size, self.commits, self.is_due) = (self.size_now(), 0, false);
    }
}
