//! Converts values to and from what a database holds.

use std::sync::LazyLock;

use backstitch_machine::Status;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// A row of the journal ends once it is this long, and so does a read.
pub const CHUNK_BYTES: usize = 1 << 20;

/// How deeply stored JSON may nest. A value may have 100 levels, but an entry of the undo log holds
/// one inside another, and templates that take three levels for each of theirs.
const MAX_DEPTH: usize = 400;

/// The statuses of finished runs, as a list for SQL's `IN`.
pub static FINISHED_STATUSES: LazyLock<String> = LazyLock::new(|| {
    use Status::*;
    let names = [Succeeded, Failed, Undone, Cancelled].map(|status| format!("'{status}'"));
    names.join(", ")
});

/// Databases have no unsigned integers. A larger number, such as the end of an open range, becomes
/// the largest that they can hold.
pub fn signed(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

pub fn encode(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("our types have string keys")
}

pub fn decode<T: DeserializeOwned>(what: &str, text: &str) -> Result<T> {
    let text = &*backstitch_core::json::prepare(text);
    let read_deep = |error| match depth_of(text) {
        ..=MAX_DEPTH => {
            let mut reader = serde_json::Deserializer::from_str(text);
            reader.disable_recursion_limit();
            T::deserialize(&mut reader).and_then(|value| reader.end().map(|()| value))
        }
        _ => Err(error),
    };
    // The reader's own message may quote what it found, which may be sensitive.
    serde_json::from_str(text)
        .or_else(read_deep)
        .map_err(|error| {
            Error::Damaged(format!(
                "{what} in the store is damaged at byte {}",
                error.column()
            ))
        })
}

/// How deeply the brackets of `json` nest, outside its strings.
fn depth_of(json: &str) -> usize {
    let (mut depth, mut deepest, mut is_in_string) = (0_usize, 0, false);
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' => _ = bytes.next(),
            b'[' | b'{' if !is_in_string => depth += 1,
            b']' | b'}' if !is_in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

#[cfg(test)]
mod tests {
    use backstitch_core::Json;

    use super::*;

    #[test]
    fn deep_values_are_read_up_to_the_limit() {
        let nested = |depth| "[".repeat(depth) + r#""[\"[""# + &"]".repeat(depth);
        let read = |depth| decode::<Json>("it", &nested(depth)).map(|value| value.depth());
        assert_eq!(read(MAX_DEPTH), Ok(MAX_DEPTH));
        for depth in [MAX_DEPTH + 1, 1_000_000] {
            assert!(matches!(read(depth), Err(Error::Damaged(_))));
        }
    }
}
