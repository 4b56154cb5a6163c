//! Keeps the workflows that were used lately, so that their next run need not load them again.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use backstitch_core::Name;
use backstitch_runtime::Workflow;

const KEPT_FOR: Duration = Duration::from_secs(10 * 60);

/// A workflow that is this fresh stays whatever its size, since it is probably in use.
const KEPT_AT_LEAST: Duration = Duration::from_secs(5);

/// Of their files and plugins.
const MAX_BYTES: usize = 128 << 20;

#[derive(Default)]
pub struct RecentWorkflows(HashMap<Name, (Workflow, Instant)>);

impl RecentWorkflows {
    pub fn keep(&mut self, workflow: &Workflow) {
        let entry = (workflow.clone(), Instant::now());
        match self.0.get_mut(workflow.digest()) {
            Some(known) => *known = entry,
            None => _ = self.0.insert(workflow.digest().into(), entry),
        }
    }

    /// The component with this digest, so that workflows that have it hold one copy.
    pub fn component(&self, digest: &str) -> Option<Arc<[u8]>> {
        let mut blobs = self.0.values().flat_map(|(workflow, _)| workflow.blobs());
        blobs
            .find(|blob| &*blob.digest == digest)
            .map(|blob| blob.bytes.clone())
    }

    pub fn forget_stale(&mut self) {
        let mut all: Vec<_> = self.0.drain().collect();
        all.sort_unstable_by_key(|(_, (_, used))| Reverse(*used));
        let (mut bytes, mut counted) = (0, HashSet::new());
        self.0
            .extend(all.into_iter().take_while(|(_, (workflow, used))| {
                let unshared = workflow
                    .blobs()
                    .filter(|blob| counted.insert(blob.bytes.as_ptr()));
                bytes += unshared.map(|blob| blob.bytes.len()).sum::<usize>();
                used.elapsed()
                    < if bytes <= MAX_BYTES {
                        KEPT_FOR
                    } else {
                        KEPT_AT_LEAST
                    }
            }));
    }
}
