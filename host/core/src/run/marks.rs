//! Marks that stand for secrets in a result, so that its undo can get it as it was.
//!
//! No secret is stored, so steps and people see a result with its secrets masked. Only the undo log
//! has the marked form. The driver makes the marks, and replaces them just before an undo is called.

use crate::Json;

/// What every mark starts with.
pub const MARK_PREFIX: &str = "\u{e000}secret:";

/// Whether any string or key in `value` holds a mark.
pub fn has_marks(value: &Json) -> bool {
    match value {
        Json::String(text) => text.contains(MARK_PREFIX),
        Json::List(items) => items.iter().any(has_marks),
        Json::Map(entries) => entries
            .iter()
            .any(|(key, entry)| key.contains(MARK_PREFIX) || has_marks(entry)),
        _ => false,
    }
}
