//! Keeps the workflows that were used lately, so that their next run need not load them again.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::{Duration, Instant};

use backstitch_core::Name;

use crate::Workflow;

const KEPT_FOR: Duration = Duration::from_secs(10 * 60);

/// A workflow that is this fresh stays whatever its size, since it is probably in use.
const KEPT_AT_LEAST: Duration = Duration::from_secs(5);

/// Of their files and plugins.
const MAX_BYTES: usize = 128 << 20;

#[derive(Default)]
pub struct Recent(HashMap<Name, (Workflow, Instant)>);

impl Recent {
    pub fn keep(&mut self, workflow: &Workflow) {
        self.0.insert(
            workflow.0.document.digest.clone(),
            (workflow.clone(), Instant::now()),
        );
    }

    pub fn forget_stale(&mut self) {
        let mut all: Vec<_> = self.0.drain().collect();
        all.sort_unstable_by_key(|(_, (_, used))| Reverse(*used));
        let mut bytes = 0;
        self.0
            .extend(all.into_iter().take_while(|(_, (workflow, used))| {
                bytes += workflow.0.bytes();
                used.elapsed()
                    < if bytes <= MAX_BYTES {
                        KEPT_FOR
                    } else {
                        KEPT_AT_LEAST
                    }
            }));
    }
}
