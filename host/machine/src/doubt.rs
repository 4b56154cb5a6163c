//! Whether a step that has not succeeded may have had its effect, and what follows for a step that
//! has no undo.

use serde::{Deserialize, Serialize};

use super::state::{Answer, State, ZoneId};
use super::{Hazard, Outcome, Rules};
use backstitch_core::{Failure, Json, Name, code};

/// What a step's attempts have left unknown. A later, definite failure does not settle it.
#[derive(Clone, Copy, Default)]
pub struct Doubt {
    is_open: bool,
    /// The step said so itself. A trap, a timeout or a lost call says nothing of what it does.
    pub is_reported: bool,
    /// The first rules saw only faults and the code `outcome_unknown`.
    is_open_by_first_rules: bool,
}

impl Doubt {
    /// The doubt that was stored with an entry of the undo log.
    pub fn stored(is_open: bool, is_reported: bool) -> Self {
        Self {
            is_open,
            is_reported,
            is_open_by_first_rules: is_open,
        }
    }

    pub fn is_open(self, rules: Rules) -> bool {
        match rules.keeps_every_doubt() {
            true => self.is_open,
            false => self.is_open_by_first_rules,
        }
    }

    /// Takes in how an attempt ended. `of_body` is the failure that a wrapper last heard: passing
    /// that on says nothing of the wrapper's own effect.
    pub fn add(&mut self, answer: &Answer, of_body: Option<&Failure>) {
        let is_fault = matches!(answer.outcome, Outcome::Unknown(_));
        let failure = match &answer.outcome {
            Outcome::Failed(failure) | Outcome::Retry(Some(failure), _) => Some(failure),
            _ => None,
        };
        if failure.is_none() || failure != of_body {
            self.is_reported |= failure.is_some_and(reports_doubt);
            self.is_open |= is_fault || answer.follows_lost_call || self.is_reported;
        }
        self.is_open_by_first_rules |=
            is_fault || failure.is_some_and(|it| &*it.code == code::OUTCOME_UNKNOWN);
    }

    /// A step that can compensate may fail half-way, so it is in doubt until that has finished.
    pub fn add_unfinished_compensation(&mut self) {
        self.is_open = true;
    }
}

/// What decides how a step is reported if nothing takes it back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stakes {
    pub once: bool,
    pub only_reads: bool,
    pub in_doubt: bool,
    pub has_reported_doubt: bool,
}

impl Stakes {
    /// Records that a step with no undo has succeeded.
    pub fn keep_done(self, state: &mut State, zone: ZoneId, path: &Name) {
        if !self.only_reads {
            state.keep_done(zone, path);
        }
        if self.once {
            state.add_hazard(zone, Hazard::OnceDone);
        }
    }

    /// Records that a step with no undo is in doubt. It may be one that only reads and does not say
    /// so, so its body can be run again unless the step or the workflow tells otherwise.
    pub fn keep_in_doubt(self, state: &mut State, zone: ZoneId, path: &Name) {
        if !self.only_reads {
            state.keep_in_doubt(path);
        }
        if self.once || (self.has_reported_doubt && !self.only_reads) {
            state.add_hazard(zone, Hazard::InDoubt);
        }
    }
}

fn reports_doubt(failure: &Failure) -> bool {
    &*failure.code == code::OUTCOME_UNKNOWN
        || failure.details.get("in_doubt") == Some(&Json::Bool(true))
}
