//! Helpers for the arguments of steps.

use backstitch_sdk::Failure;
use serde::{Deserialize, Deserializer};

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
