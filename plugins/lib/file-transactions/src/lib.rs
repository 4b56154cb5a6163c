//! Changes to files that survive a crash, take effect exactly once, and can be undone.
//!
//! [`plan`] writes, copies, moves and removes. [`append`] adds to a file that other steps may be
//! adding to. Both keep their state in the step's notes and in hidden scratch files.
//!
//! Files are reached through `wasi:filesystem` directly. The standard library has no stable way to
//! make a symlink there, and its layers would double the size of each component.

pub mod append;
mod digest;
mod edit;
mod folders;
pub mod fs;
mod in_place;
mod lock;
mod node;
pub mod plan;
mod stamp;
mod undo_retry;

use backstitch_sdk::Failure;
pub use digest::Digest;
pub use fs::Path;

/// The byte-order mark that Notepad and Excel put in front of UTF-8.
pub const UTF8_BOM: &[u8] = b"\xEF\xBB\xBF";

/// The failure for a file that is no longer as a step found it or left it.
pub fn changed(path: impl std::fmt::Display, how: &str) -> Failure {
    let message = format!("{path} was changed by something else ({how}), so it was left as it is");
    Failure::new("changed", message)
}

/// Implements `Undo` and `Compensate` for steps that are made with [`plan::run`]. Each is followed
/// by the fields that name what it changes.
#[macro_export]
macro_rules! undone_by_plan {
    ($($step:ty: [$($path:ident),+]),+) => {$(
        impl Undo for $step {
            fn undo(self, call: &Call, _: Value) -> Result<()> {
                $crate::plan::undo(call)
            }
        }

        impl Compensate for $step {
            fn compensate(self, call: &Call, _: Failure) -> Result<Compensated<Value>> {
                $crate::plan::compensate(call, &[$(&self.$path),+])
            }
        }
    )+};
}

/// Implements `Step`, `Undo` and `Compensate` for a type that is an [`append::Appender`].
#[macro_export]
macro_rules! appending_step {
    ($step:ty) => {
        impl Step for $step {
            type Output = Value;

            fn run(self, call: &Call) -> Result<Value> {
                $crate::append::run(&self, call)
            }
        }

        impl Undo for $step {
            fn undo(self, call: &Call, _: Value) -> Result<()> {
                $crate::append::undo(&self, call)
            }
        }

        impl Compensate for $step {
            fn compensate(self, call: &Call, _: Failure) -> Result<Compensated<Value>> {
                $crate::append::compensate(&self, call).map(|()| Compensated::Done)
            }
        }
    };
}
