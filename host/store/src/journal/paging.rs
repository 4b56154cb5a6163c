//! Reads the journal and the undo log a page at a time.

use std::ops::Range;

use backstitch_machine::Record;

use crate::encoding::{CHUNK_BYTES, decode};
use crate::{Error, Result};

/// How many entries of an undo log are read at a time.
pub(crate) const EFFECTS_PER_READ: usize = 256;

/// Collects the records of a range from the journal's rows, starting with the first row that ends
/// after the range's start.
pub(crate) struct RecordPage {
    /// The records that have yet to be read.
    wanted: Range<u64>,
    records: Vec<Record>,
    bytes: usize,
}

impl RecordPage {
    pub fn new(wanted: Range<u64>) -> Self {
        Self {
            wanted,
            records: Vec::new(),
            bytes: 0,
        }
    }

    pub fn is_full(&self) -> bool {
        self.wanted.is_empty() || self.bytes >= CHUNK_BYTES
    }

    /// Takes the wanted records from a row, which holds one on each line and ends at `upto`.
    pub fn add_row(&mut self, upto: u64, lines: &str) -> Result<()> {
        let first = upto.checked_sub(lines.split('\n').count() as u64);
        // Only a page's first row may begin before the next wanted record.
        let skipped = first
            .and_then(|first| self.wanted.start.checked_sub(first))
            .filter(|skipped| *skipped == 0 || self.records.is_empty());
        for line in lines.split('\n').skip(skipped.unwrap_or(0) as usize) {
            if self.is_full() {
                break;
            }
            self.records.push(decode("a record", line)?);
            self.bytes += line.len();
            self.wanted.start += 1;
        }
        match skipped {
            Some(_) => Ok(()),
            None => Err(Error::Damaged(format!(
                "records before number {upto} are missing from the store"
            ))),
        }
    }

    pub fn into_records(self) -> Vec<Record> {
        self.records
    }
}
