//! `--events FILE`.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use backstitch_runtime::Event;

use crate::output::warn;

pub struct EventsFile {
    path: PathBuf,
    /// `None` once a write has failed. The run matters more than its record.
    writer: Option<BufWriter<File>>,
}

impl EventsFile {
    pub fn open(path: &Path, append: bool) -> Result<Self> {
        let file = File::options()
            .create(true)
            .write(true)
            .append(append)
            .truncate(!append)
            .open(path);
        let file = file.with_context(|| format!("cannot write events to {}", path.display()))?;
        Ok(Self {
            path: path.into(),
            writer: Some(BufWriter::new(file)),
        })
    }

    pub fn write(&mut self, event: &Event) {
        // Whole lines only, so that a process that is killed leaves no half of one.
        self.attempt(|writer| writer.write_all((serde_json::to_string(event)? + "\n").as_bytes()));
    }

    pub fn flush(&mut self) {
        self.attempt(BufWriter::flush);
    }

    fn attempt(&mut self, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) {
        if let Some(Err(error)) = self.writer.as_mut().map(write) {
            self.writer = None;
            warn(format!(
                "cannot write events to {}, so the rest are left out: {error}",
                self.path.display()
            ));
        }
    }
}
