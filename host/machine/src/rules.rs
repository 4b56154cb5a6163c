//! The version of the rules that a run follows.
//!
//! A journal must replay as it was written, so a change in what the machine decides needs a new
//! version, and a predicate here. Track the new fact under every version and gate only the
//! decision: a run whose rules are raised then has the fix from that record on.

use serde::{Deserialize, Serialize};

/// A version of the rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rules(u32);

impl Rules {
    /// Those of a run that names none.
    pub const FIRST: Self = Self(1);

    /// Those of a new run, and of one that a driver has taken over.
    pub const LATEST: Self = Self(3);

    /// A lost call, a failure's details, a compensation that did not finish and `recover` alone
    /// all leave a step in doubt, and a body with such a step is not run again.
    pub(super) fn keeps_every_doubt(self) -> bool {
        self.0 >= 2
    }

    /// A `once` step is tried again only for a code that `retry.on` names.
    pub(super) fn enters_once_steps_once(self) -> bool {
        self.0 >= 2
    }

    /// A cancelled rollback names every step that it left, and a person can settle any of them.
    pub(super) fn names_all_that_is_left(self) -> bool {
        self.0 >= 2
    }

    /// A service cannot ask for a wait of any length.
    pub(super) fn bounds_requested_waits(self) -> bool {
        self.0 >= 2
    }

    /// A map fails if its source repeats a page, or nests too deeply to be stored with an undo.
    pub(super) fn checks_map_sources(self) -> bool {
        self.0 >= 2
    }

    /// A record that is older than the one before it sets the run's clock back.
    pub(super) fn follows_the_clock_back(self) -> bool {
        self.0 >= 2
    }

    /// A finished turn of a loop, or element of a map, takes no payload. So the run need not
    /// remember each interrupt that was in it.
    pub(super) fn closes_finished_turns(self) -> bool {
        self.0 >= 3
    }

    /// A map compares a page with a few earlier ones only, so its state does not grow with its source.
    pub(super) fn forgets_old_pages(self) -> bool {
        self.0 >= 3
    }
}

impl Default for Rules {
    fn default() -> Self {
        Self::FIRST
    }
}
