//! Snapshots of a run's state, each of which ends a segment of its journal.

use std::ops::Range;

use async_trait::async_trait;

use crate::{Result, RunKey};

/// A cache of a run's state at points in its journal.
///
/// The records determine each snapshot, so saving one needs no claim and is safe to repeat. Every
/// snapshot is kept, but only the summary of the latest. Both count towards the tenant's stored
/// bytes, and neither is ever refused for a quota.
#[async_trait]
pub trait Segments: Send + Sync {
    /// Stores the segment atomically, or does nothing if the run is gone.
    ///
    /// It replaces a snapshot with the same `records.end`. Segments may overlap, and the steps of a
    /// replaced segment can still be found.
    async fn save_segment(&self, run: RunKey, segment: &NewSegment) -> Result<()>;

    /// Finds a snapshot with one index lookup.
    async fn snapshot(&self, run: RunKey, seek: Seek) -> Result<Option<Snapshot>>;

    /// The records of each segment in which `step` was active, ordered by their end.
    async fn segments_with(&self, run: RunKey, step: i64) -> Result<Vec<Range<u64>>>;
}

/// A segment that is about to be stored. The store does not look inside its texts.
#[derive(Clone, Debug, PartialEq)]
pub struct NewSegment {
    /// The journal records that it covers.
    pub records: Range<u64>,
    /// How many step events the run had emitted after `records.end` records.
    pub events: u64,
    /// The run's state after `records.end` records.
    pub snapshot: String,
    /// What views need to know of those records.
    pub summary: String,
    /// The hashes of the steps that were active in it.
    pub steps: Vec<i64>,
}

/// A stored snapshot.
#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    /// How many records it follows.
    pub records: u64,
    /// How many step events the run had emitted by then.
    pub events: u64,
    /// See [`NewSegment::snapshot`].
    pub text: String,
    /// See [`NewSegment::summary`]. Only [`Seek::Latest`] gives it.
    pub summary: Option<String>,
}

/// Which of a run's snapshots to read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Seek {
    /// The one that follows the most records, with its summary.
    Latest,
    /// The latest that follows at most this many records.
    Record(u64),
    /// The latest that follows at most this many events.
    Event(u64),
}

/// The stored texts that a new segment may replace.
#[derive(Clone, Copy, Default)]
pub(crate) struct StoredTexts {
    /// The size of the snapshot with the same `records.end`, or 0.
    pub snapshot_bytes: i64,
    /// How many records the run's summary follows, or 0.
    pub summary_records: u64,
    /// The size of that summary, or 0.
    pub summary_bytes: i64,
}

/// What saving a segment changes, besides storing its snapshot and steps.
pub(crate) struct SegmentWrite {
    pub replaces_summary: bool,
    /// The change in the tenant's stored bytes.
    pub added_bytes: i64,
}

impl NewSegment {
    pub(crate) fn plan(&self, stored: StoredTexts) -> SegmentWrite {
        let replaces_summary = self.records.end >= stored.summary_records;
        let mut added_bytes = self.snapshot.len() as i64 - stored.snapshot_bytes;
        if replaces_summary {
            added_bytes += self.summary.len() as i64 - stored.summary_bytes;
        }
        SegmentWrite {
            replaces_summary,
            added_bytes,
        }
    }
}
