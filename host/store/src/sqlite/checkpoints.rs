//! When to fold the write-ahead log into the file.
//!
//! A checkpoint holds writes up for a few milliseconds, so it should be rare. But it lets the log be
//! written from its start again, and a sync takes half as long where the file need not grow. So the
//! first comes early, and each is a little later than the last.

/// 32 MB of log, past which SQLite makes one by itself. Commits rewrite the same few pages, so a rarer
/// checkpoint is hardly a longer one.
pub const MAX_PAGES: i64 = 8000;

const FIRST_INTERVAL: u32 = 500;

/// A lone run's commits have four or five pages each, so these stay within [`MAX_PAGES`].
const LAST_INTERVAL: u32 = 1600;

/// Counts commits.
pub struct Checkpoints {
    commits: u32,
    interval: u32,
}

impl Checkpoints {
    pub fn new() -> Self {
        Self {
            commits: 0,
            interval: FIRST_INTERVAL,
        }
    }

    pub fn count_commit(&mut self) {
        self.commits += 1;
    }

    pub fn is_due(&self) -> bool {
        self.commits >= self.interval
    }

    /// One that fails is made up for by the next.
    pub fn make(&mut self, connection: &rusqlite::Connection) {
        _ = connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()));
        self.commits = 0;
        self.interval = (self.interval + self.interval / 8).min(LAST_INTERVAL);
    }
}
