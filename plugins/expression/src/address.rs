//! Filters that make a value one part of a URL or a path. The value may be sensitive, so no
//! message quotes it.

use minijinja::{Error, Value};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::json;
use crate::number::is_number;
use crate::values::invalid;

/// All but the unreserved characters of RFC 3986, section 2.3.
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

pub fn segment(value: &Value) -> Result<String, Error> {
    let name = name(value, "`segment` cannot make a URL segment")?;
    Ok(utf8_percent_encode(&name, ENCODED).to_string())
}

pub fn filename(value: &Value) -> Result<Value, Error> {
    const REFUSAL: &str = "`filename` cannot make a file name";
    if name(value, REFUSAL)?.contains(['/', '\\', '\0']) {
        return Err(invalid(format!(
            "{REFUSAL} of text that holds a slash, a backslash or NUL; take them out with \
             `replace`, or encode them with `segment`"
        )));
    }
    Ok(value.clone())
}

/// The value's text, unless it would name the current or the parent path segment.
fn name(value: &Value, refusal: &str) -> Result<String, Error> {
    let cause = match value.as_str() {
        Some("") => "empty text; check for it first, or add `| default(…, true)`",
        Some("." | "..") => "text that is only one or two dots; check for it first",
        Some(text) => return Ok(text.into()),
        None if is_number(value) => return json::write(value),
        None if value.is_none() || value.is_undefined() => {
            "null; check for it first, or add `| default(…, true)`"
        }
        None => "a boolean, list or map; give it text or a number",
    };
    Err(invalid(format!("{refusal} of {cause}")))
}
