//! Stamps: facts about a file that the steps of a run pass on in its modification time.
//!
//! Overlapping appends are undone in any order, so the last one undone may not be the one that
//! created the file. Steps cannot read each other's notes, and a side file would litter the user's
//! folder. So the facts are stored in the sub-millisecond digits of the modification time: three
//! identify the run, and one says how the file began. If a file system drops those digits, an undo
//! only becomes more cautious.
//!
//! A file that is written whole is stamped too. That tells an undo that what is in its way is the
//! run's own work, and so worth waiting for.

use backstitch_sdk::Call;

use crate::digest::Digest;
use crate::fs::{self, Time};

/// The finest time that NTFS keeps.
const TICK: Time = 100;
const MILLISECOND: Time = 1_000_000;

/// How a file was before a run first appended to it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Filled,
    Empty,
    /// The file was missing, and so were this many folders above it.
    Missing(u64),
}

/// Writes and reads the stamps of one run.
pub struct Stamper(u64);

impl Stamper {
    pub fn new(call: &Call) -> Self {
        let number = u64::from_str_radix(&Digest::of(&call.run_id)[..8], 16).unwrap_or(0);
        // Never 0, which is what a coarse clock gives.
        Self(1 + number % 999)
    }

    /// For files that are written whole. It never equals the stamp of the run's appends.
    pub fn for_writes(call: &Call) -> Self {
        Self(1 + Self::new(call).0 % 999)
    }

    /// A time in the last millisecond or two.
    pub fn stamp(&self, origin: Origin) -> Time {
        let digit = match origin {
            Origin::Filled => 0,
            Origin::Empty => 1,
            Origin::Missing(folders) => 2 + folders.min(7),
        };
        (fs::now() / MILLISECOND).saturating_sub(1) * MILLISECOND + (self.0 * 10 + digit) * TICK
    }

    /// `None` unless this run was the last to change the file.
    pub fn read(&self, modified: Time) -> Option<Origin> {
        let digits = modified % MILLISECOND / TICK;
        (modified.is_multiple_of(TICK) && digits / 10 == self.0).then_some(match digits % 10 {
            0 => Origin::Filled,
            1 => Origin::Empty,
            digit => Origin::Missing(digit - 2),
        })
    }
}
