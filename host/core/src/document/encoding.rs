//! Turns a file's bytes into text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::diagnostic::Problem;

/// The text, and the first place where the bytes were not text.
pub(super) fn decode(bytes: &[u8]) -> (String, Option<Problem>) {
    // Without a mark, YAML tells UTF-16 by the zero byte in its first character.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let fault = if malformed {
        text.find('\u{fffd}')
    } else {
        text.find('\0')
    };
    let problem = fault.map(|at| {
        let message = format!("this is not {} text", encoding.name());
        Problem::new((at..at).into(), message).help("save the file as UTF-8")
    });
    (text.into_owned(), problem)
}
