//! What a rollback has not taken back: the steps that keep a run stuck, and those that stay done.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use backstitch_core::Name;
use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use super::requests::Awaits;
use super::zones::ZoneId;
use super::{Cause, SharedState, State};
use crate::protocol::{
    Change, Command, Hazard, Left, MAX_NAMED, Notice, Outstanding, Phase, Refusal, Status, Why,
};

#[derive(Default, Serialize, Deserialize)]
pub struct Leftovers {
    /// What keeps the run stuck, by position in the undo log.
    outstanding: BTreeMap<u64, Unsettled>,
    /// The paths of the steps being compensated or undone, by position.
    settling: BTreeMap<u64, Name>,
    /// Lost calls that await their repeat, and wrappers that have been entered.
    unfinished: BTreeMap<u64, Name>,
    unfinished_added: u64,
    /// How many entries of the undo log no rollback has reached.
    unreached: u64,
    /// The newest of those, as last read. Any change to the undo log outdates it.
    listing: Listing,

    /// The steps that a person has settled, for which no undo or compensation is called any more.
    skipped: BTreeSet<Name>,
    /// The positions that a person has settled, which a rollback may have read already.
    settled_positions: BTreeSet<u64>,
    pub settled_by_hand: IndexSet<Name>,
    /// The undos and compensations that failed, and have since succeeded.
    pub cured: IndexSet<(Name, Phase)>,

    /// What no rollback can take back, from the zones that have had one.
    pub left: Left,
    /// Steps that `recover` replaced while they were in doubt, by position. At most `MAX_NAMED`.
    recovered_in_doubt: BTreeMap<u64, Name>,
    recovered_in_doubt_count: u64,
}

#[derive(Serialize, Deserialize)]
struct Unsettled {
    path: Name,
    why: Why,
    /// Whether it has an entry in the undo log, which `undo` tries again.
    has_entry: bool,
}

#[derive(Default, Serialize, Deserialize)]
enum Listing {
    #[default]
    Outdated,
    Requested,
    Read(Vec<Name>),
}

impl Leftovers {
    pub fn has_outstanding(&self) -> bool {
        !self.outstanding.is_empty()
    }

    /// Counts a step that enters the undo log.
    pub fn add_entry(&mut self, position: u64, path: &Name, is_in_doubt: bool) {
        (self.unreached, self.listing) = (self.unreached + 1, Listing::Outdated);
        self.recovered_in_doubt_count += u64::from(is_in_doubt);
        if is_in_doubt && self.recovered_in_doubt.len() < MAX_NAMED {
            self.recovered_in_doubt.insert(position, path.clone());
        }
    }

    /// Counts an entry that a rollback has reached.
    pub fn reach_entry(&mut self, position: u64, is_in_doubt: bool) {
        (self.unreached, self.listing) = (self.unreached.saturating_sub(1), Listing::Outdated);
        self.recovered_in_doubt.remove(&position);
        let count = &mut self.recovered_in_doubt_count;
        *count = count.saturating_sub(is_in_doubt.into());
    }

    /// Whether a rollback should settle the entry that it finds at `position`.
    pub fn needs_settling(&self, position: u64) -> bool {
        !self.outstanding.contains_key(&position) && !self.settled_positions.contains(&position)
    }
}

impl State {
    /// Records a step that could not be taken back, and whose entry stays in the undo log. No
    /// boundary hides that.
    pub fn leave_outstanding(&mut self, position: u64, path: &Name, why: Why) {
        self.add_outstanding(position, path, why, true);
    }

    /// Records a step that only a person can settle.
    pub fn leave_in_doubt(&mut self, position: u64, path: &Name) {
        self.add_outstanding(position, path, Why::InDoubt, false);
    }

    fn add_outstanding(&mut self, position: u64, path: &Name, why: Why, has_entry: bool) {
        let path = path.clone();
        let unsettled = Unsettled {
            path,
            why,
            has_entry,
        };
        self.leftovers.outstanding.insert(position, unsettled);
        self.stop_run(Cause::Failure);
    }

    /// Records a step with no undo that succeeded. It is reported if its zone is rolled back.
    pub fn keep_done(&mut self, zone: ZoneId, path: &Name) {
        self.zones.done_in(zone).add(path, Why::NoUndo);
    }

    /// Records a step with no undo that is in doubt, which never makes a run stuck.
    pub fn keep_in_doubt(&mut self, path: &Name) {
        self.leftovers.left.add(path, Why::InDoubt);
    }

    /// Records why the bodies around `zone` must not be run again.
    pub fn add_hazard(&mut self, zone: ZoneId, hazard: Hazard) {
        let done = self.zones.done_in(zone);
        done.hazard = done.hazard.max(hazard);
    }

    pub fn add_unfinished(&mut self, path: &Name) -> u64 {
        let leftovers = &mut self.leftovers;
        leftovers.unfinished_added += 1;
        (leftovers.unfinished).insert(leftovers.unfinished_added, path.clone());
        leftovers.unfinished_added
    }

    pub fn remove_unfinished(&mut self, number: u64) {
        self.leftovers.unfinished.remove(&number);
    }

    /// Takes the step's entry out of the undo log.
    pub fn remove_entry(&mut self, position: u64, path: &Name) {
        self.output.changes.push(Change::RemoveEffect(position));
        if !self.leftovers.outstanding.contains_key(&position) {
            self.output.notices.push(Notice::Settled(path.clone()));
        }
    }

    /// Whether a person has settled the step, so that it is no longer in doubt.
    pub fn is_skipped(&self, path: &Name) -> bool {
        self.rules.names_all_that_is_left() && self.leftovers.skipped.contains(path)
    }

    /// Whether a person has settled the step. Under the first rules that held for one call.
    pub(super) fn take_skip(&mut self, path: &Name) -> bool {
        match self.rules.names_all_that_is_left() {
            true => self.leftovers.skipped.contains(path),
            false => self.leftovers.skipped.remove(path),
        }
    }

    /// A mistyped path must not pass, or the step that a person settled would be undone as well.
    pub(super) fn check_skip(&self, skip: &[Name]) -> Result<(), Refusal> {
        const PATHS_SHOWN: usize = 10;
        if skip.is_empty() {
            return Ok(());
        }
        let (unsettled, _) = self.unsettled();
        let paths: IndexSet<_> = unsettled.iter().map(|item| &item.step).collect();
        let Some(unknown) = skip.iter().find(|path| !paths.contains(path)) else {
            return Ok(());
        };
        let shown = paths.iter().take(PATHS_SHOWN);
        let shown: Vec<_> = shown.map(|path| format!("`{path}`")).collect();
        Err(Refusal(match shown.is_empty() {
            true => format!("`{unknown}` cannot be skipped, because no step is outstanding"),
            false => format!(
                "`{unknown}` is not outstanding; these are: {}",
                shown.join(", ")
            ),
        }))
    }

    /// Settles the steps in `skip`. With `tries_again`, the rollback retries the rest.
    pub(super) fn settle_by_hand(&mut self, skip: &[Name], tries_again: bool) {
        let (leftovers, output) = (&mut self.leftovers, &mut self.output);
        let skip: IndexSet<_> = skip.iter().cloned().collect();
        if self.rules.names_all_that_is_left() {
            leftovers.skipped.extend(skip.iter().cloned());
        } else {
            let settling = leftovers.settling.values();
            let skipped = settling.filter(|path| skip.contains(*path));
            leftovers.skipped.extend(skipped.cloned());
        }
        leftovers.outstanding.retain(|position, item| {
            if skip.contains(&item.path) {
                output.changes.push(Change::RemoveEffect(*position));
                output.notices.push(Notice::Settled(item.path.clone()));
                leftovers.settled_positions.insert(*position);
                return false;
            }
            let is_tried_again = tries_again && item.has_entry;
            leftovers.unreached += u64::from(is_tried_again);
            !is_tried_again
        });
        leftovers.settled_by_hand.extend(skip);
        leftovers.listing = Listing::Outdated;
    }

    /// Has the driver read the undo log, if a report needs names from it. Says whether it asked.
    pub(super) fn request_listing(&mut self) -> bool {
        let leftovers = &mut self.leftovers;
        if leftovers.unreached == 0 || matches!(leftovers.listing, Listing::Read(_)) {
            return false;
        }
        leftovers.listing = Listing::Requested;
        let named = leftovers.outstanding.len() + leftovers.settling.len();
        self.issue(Command::List(named + MAX_NAMED), Awaits::UndoLog);
        true
    }

    pub(super) fn take_listing(&mut self, entries: Vec<(u64, Name)>) {
        let leftovers = &mut self.leftovers;
        if matches!(leftovers.listing, Listing::Requested) {
            let unreached = entries.into_iter().filter(|(position, _)| {
                leftovers.needs_settling(*position) && !leftovers.settling.contains_key(position)
            });
            let paths = unreached.take(MAX_NAMED).map(|(_, path)| path);
            leftovers.listing = Listing::Read(paths.collect());
        }
    }

    /// What keeps the run stuck, newest first, and how many more such steps there are.
    pub fn unsettled(&self) -> (Vec<Outstanding>, u64) {
        let leftovers = &self.leftovers;
        let item = |path: &Name, why| Outstanding {
            step: path.clone(),
            why,
        };
        let outstanding = leftovers.outstanding.values().rev();
        let mut unsettled: Vec<_> = outstanding.map(|it| item(&it.path, it.why)).collect();
        if self.control.cancelled != Some(Status::Stuck) {
            return (unsettled, 0);
        }
        let mut stopped_at: Vec<_> = leftovers.settling.values().rev().collect();
        let mut omitted = leftovers.unreached;
        if self.rules.names_all_that_is_left() {
            let mut named: HashSet<_> = stopped_at.iter().copied().collect();
            let unfinished = leftovers.unfinished.values().rev();
            stopped_at.extend(unfinished.filter(|path| named.insert(path)));
            if let Listing::Read(paths) = &leftovers.listing {
                omitted = omitted.saturating_sub(paths.len() as u64);
                stopped_at.extend(paths);
            }
            stopped_at.retain(|path| !leftovers.skipped.contains(*path));
        }
        unsettled.extend(stopped_at.iter().map(|path| item(path, Why::Cancelled)));
        (unsettled, omitted)
    }

    /// The steps whose effects stay without making the run stuck.
    pub fn left(&self) -> Left {
        let leftovers = &self.leftovers;
        let mut left = leftovers.left.clone();
        if self.is_rolling_back() && self.control.cancelled != Some(Status::Cancelled) {
            self.zones.all_done().for_each(|done| left.merge(done));
            return left;
        }
        let named = leftovers.recovered_in_doubt.values();
        named.for_each(|path| left.add(path, Why::InDoubt));
        let named = leftovers.recovered_in_doubt.len() as u64;
        left.omitted += leftovers.recovered_in_doubt_count.saturating_sub(named);
        left
    }
}

impl SharedState {
    /// Does `work`, which takes back the step at `path`, so that a cancel can say where it stopped.
    pub async fn while_settling<T>(
        &self,
        position: u64,
        path: &Name,
        work: impl Future<Output = T>,
    ) -> T {
        self.with(|state| state.leftovers.settling.insert(position, path.clone()));
        let outcome = work.await;
        self.with(|state| {
            state.leftovers.settling.remove(&position);
            state.take_skip(path);
        });
        outcome
    }
}
