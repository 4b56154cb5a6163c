//! What the standard plugins share.
//!
//! Files are reached through `wasi:filesystem` itself. The standard library has no stable way to
//! make a symlink there, and its layers would double the size of each component.

pub mod append;
mod digest;
mod folders;
pub mod fs;
pub mod json;
mod lock;
pub mod page;
mod path;
mod patience;
pub mod plan;
mod stamp;
pub mod text;

use backstitch_sdk::Failure;
pub use path::Path;
use serde::{Deserialize, Deserializer};

/// The engine's default limit for one value, in bytes.
pub const MAX_VALUE: u64 = 64 << 20;

/// The failure for a file that is no longer as a step found it or left it.
pub fn changed(path: &Path, how: &str) -> Failure {
    let message = format!("{path} was changed by something else ({how}), so it was left as it is");
    Failure::new("changed", message)
}

/// For `deserialize_with`, to tell an argument that is `null` from one that was left out.
pub fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    value: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(value).map(Some)
}

/// The rows of a `write` step, which takes one of `rows` and `row`.
pub fn rows<'a, T>(rows: &'a Option<Vec<T>>, row: &'a Option<T>) -> Result<&'a [T], Failure> {
    match (rows, row) {
        (Some(rows), None) => Ok(rows),
        (None, Some(row)) => Ok(std::slice::from_ref(row)),
        _ => Err(Failure::invalid_arguments(
            "give either `rows`, a list, or one `row`",
        )),
    }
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
