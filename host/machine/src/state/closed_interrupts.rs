//! Remembers which interrupts are over, so that a late payload is not kept as an early one.
//!
//! A loop may pass an interrupt in each of a million turns. So once a turn or an element has
//! finished, the paths inside it are replaced by its number.

use std::collections::{BTreeMap, BTreeSet};

use backstitch_core::Name;
use serde::{Deserialize, Serialize};

use crate::rules::Rules;

#[derive(Default, Serialize, Deserialize)]
pub struct ClosedInterrupts {
    paths: BTreeSet<Name>,
    /// The finished turns of each `map` and `recurse`, by its path.
    turns: BTreeMap<Name, Ranges>,
}

/// A set of numbers, as the end of each range by its start.
#[derive(Default, Serialize, Deserialize)]
struct Ranges(BTreeMap<u64, u64>);

impl Ranges {
    fn contains(&self, number: u64) -> bool {
        let before = self.0.range(..=number).next_back();
        before.is_some_and(|(_, end)| number < *end)
    }

    fn insert(&mut self, number: u64) {
        if self.contains(number) {
            return;
        }
        let end = self.0.remove(&(number + 1)).unwrap_or(number + 1);
        match self.0.range_mut(..number).next_back() {
            Some((_, before)) if *before == number => *before = end,
            _ => _ = self.0.insert(number, end),
        }
    }
}

impl ClosedInterrupts {
    pub fn insert(&mut self, path: &Name) {
        self.paths.insert(path.clone());
    }

    pub fn contains(&self, path: &str) -> bool {
        self.paths.contains(path)
    }

    /// Whether `path` lies in a turn or an element that has finished.
    pub fn is_in_finished_turn(&self, path: &str) -> bool {
        path.match_indices("]/").any(|(end, _)| {
            let Some((step, turn)) = path[..end].rsplit_once('[') else {
                return false;
            };
            let (turns, turn) = (self.turns.get(step), turn.parse().ok());
            (turns.zip(turn)).is_some_and(|(turns, turn)| turns.contains(turn))
        })
    }

    /// Records that the step at `step` has finished a turn. It costs nothing in a run that has had
    /// no interrupt.
    pub fn finish_turn(&mut self, step: &Name, turn: u64, rules: Rules) {
        if self.paths.is_empty() && self.turns.is_empty() {
            return;
        }
        self.turns.entry(step.clone()).or_default().insert(turn);
        // `0` is the character after `/`, so this is every path that starts with `step[turn]/`.
        let inside = Name::from(format!("{step}[{turn}]/"))..format!("{step}[{turn}]0").into();
        (self.turns.extract_if(inside.clone(), |_, _| true)).for_each(drop);
        if rules.closes_finished_turns() {
            self.paths.extract_if(inside, |_| true).for_each(drop);
        }
    }

    /// Forgets the paths that earlier rules kept in finished turns.
    pub fn compact(&mut self) {
        let mut paths = std::mem::take(&mut self.paths);
        paths.retain(|path| !self.is_in_finished_turn(path));
        self.paths = paths;
    }
}
