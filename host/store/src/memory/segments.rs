//! Snapshots, summaries and the index of steps by segment.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use async_trait::async_trait;

use super::Memory;
use crate::journal::StoredTexts;
use crate::{NewSegment, Result, RunKey, Seek, Segments, Snapshot};

/// The segments of one run.
#[derive(Default)]
pub struct RunSegments {
    /// Each snapshot's events and text, by its records.
    snapshots: BTreeMap<u64, (u64, String)>,
    /// Each snapshot's events and records.
    by_events: BTreeSet<(u64, u64)>,
    summary_records: u64,
    summary: String,
    /// Where each segment starts, by step and by where it ends.
    steps: BTreeMap<(i64, u64), u64>,
}

impl RunSegments {
    fn save(&mut self, segment: &NewSegment) {
        let Range { start, end } = segment.records;
        // The sizes matter only to quotas, which this store does not have.
        let write = segment.plan(StoredTexts {
            summary_records: self.summary_records,
            ..StoredTexts::default()
        });
        let snapshot = (segment.events, segment.snapshot.clone());
        if let Some((events, _)) = self.snapshots.insert(end, snapshot) {
            self.by_events.remove(&(events, end));
        }
        self.by_events.insert((segment.events, end));
        if write.replaces_summary {
            self.summary_records = end;
            self.summary.clone_from(&segment.summary);
        }
        for step in &segment.steps {
            let earliest = self.steps.entry((*step, end)).or_insert(start);
            *earliest = start.min(*earliest);
        }
    }

    fn find(&self, seek: Seek) -> Option<Snapshot> {
        let at_most = match seek {
            Seek::Latest => u64::MAX,
            Seek::Record(records) => records,
            Seek::Event(events) => self.by_events.range(..=(events, u64::MAX)).next_back()?.1,
        };
        let (records, (events, text)) = self.snapshots.range(..=at_most).next_back()?;
        Some(Snapshot {
            records: *records,
            events: *events,
            text: text.clone(),
            summary: (seek == Seek::Latest).then(|| self.summary.clone()),
        })
    }

    fn with_step(&self, step: i64) -> Vec<Range<u64>> {
        let found = self.steps.range((step, 0)..=(step, u64::MAX));
        found.map(|((_, end), start)| *start..*end).collect()
    }
}

#[async_trait]
impl Segments for Memory {
    async fn save_segment(&self, run: RunKey, segment: &NewSegment) -> Result<()> {
        if let Some(run) = self.tables().runs.get_mut(&run) {
            run.segments.save(segment);
        }
        Ok(())
    }

    async fn snapshot(&self, run: RunKey, seek: Seek) -> Result<Option<Snapshot>> {
        Ok(self.read(run, |run| run.segments.find(seek)).flatten())
    }

    async fn segments_with(&self, run: RunKey, step: i64) -> Result<Vec<Range<u64>>> {
        let found = self.read(run, |run| run.segments.with_step(step));
        Ok(found.unwrap_or_default())
    }
}
