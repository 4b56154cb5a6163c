//! Whether a step that has not succeeded may have had its effect, and what follows for a step that
//! has no undo.

use backstitch_core::{Failure, Json, Name, code};
use serde::{Deserialize, Serialize};

use crate::protocol::{EffectFlags, Hazard, Outcome};
use crate::rules::Rules;
use crate::state::{CallResult, State, ZoneId};

/// What a step's attempts have left unknown. A later, definite failure does not settle it.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Doubt {
    is_open: bool,
    /// Whether the step itself said that it is in doubt. After a trap, a timeout or a lost call it
    /// may just as well be one that only reads.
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

    /// Records how an attempt ended. `of_body` is the failure of a wrapper's last body: a wrapper
    /// that passes that on says nothing about its own effect.
    pub fn add(&mut self, result: &CallResult, of_body: Option<&Failure>) {
        let is_fault = matches!(result.outcome, Outcome::Unknown(_));
        let failure = match &result.outcome {
            Outcome::Failed(failure) | Outcome::Retry(Some(failure), _) => Some(failure),
            _ => None,
        };
        if failure.is_none() || failure != of_body {
            self.is_reported |= failure.is_some_and(reports_doubt);
            self.is_open |= is_fault || result.follows_lost_call || self.is_reported;
        }
        self.is_open_by_first_rules |=
            is_fault || failure.is_some_and(|it| &*it.code == code::OUTCOME_UNKNOWN);
    }

    /// A step that can compensate may fail half-way, so it is in doubt until that has finished.
    pub fn add_unfinished_compensation(&mut self) {
        self.is_open = true;
    }
}

impl EffectFlags {
    /// Records that a step with no undo has succeeded.
    pub fn keep_done(self, state: &mut State, zone: ZoneId, path: &Name) {
        if !self.only_reads {
            state.keep_done(zone, path);
        }
        if self.once {
            state.add_hazard(zone, Hazard::OnceDone);
        }
    }

    /// Records that a step with no undo is in doubt. It might only read without declaring that,
    /// so its body may still be run again, unless the step is `once` or reported the doubt itself.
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
