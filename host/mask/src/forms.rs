//! The forms in which a value is searched for, beside its escaped ones.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use url::{Position, Url};

use crate::escapes::Layers;
use crate::is_short;

/// A shorter piece of base64, or part of a URL, would match nearly anything.
const SHORTEST_DERIVED: usize = 3;

/// About how much longer all the forms of a value are than the value.
pub const GROWTH: usize = 16;

pub struct EncodedForm {
    pub bytes: Vec<u8>,
    /// Whether other text may contain it by chance. If so, it is searched for only once its value
    /// has been given.
    pub is_common: bool,
    /// Whether it is only a part of a URL.
    pub is_part: bool,
    /// Whether it can stand in the middle of a word, as base64 does.
    pub is_embedded: bool,
}

/// The only form searched for when a value is too large to index.
pub fn as_written(value: &str) -> Option<EncodedForm> {
    let trimmed = Some(value.trim()).filter(|it| !it.is_empty())?;
    Some(EncodedForm {
        bytes: trimmed.into(),
        is_common: is_short(trimmed),
        is_part: false,
        is_embedded: false,
    })
}

pub fn of(value: &str) -> Vec<EncodedForm> {
    let mut forms = Vec::new();
    let mut add = |text: &str, is_common, is_part| {
        // Decoding the text also decodes escapes inside the value, and HTML forms write a space as
        // `+`.
        for text in [text, &text.replace(' ', "+")] {
            forms.extend(Layers::of(text.as_bytes()).iter().map(|bytes| EncodedForm {
                bytes: bytes.into(),
                is_common,
                is_part,
                is_embedded: false,
            }));
        }
    };
    // A secret read from a file often ends in a newline that its user strips.
    let trimmed = value.trim();
    if trimmed.is_empty() {
        return Vec::new();
    }
    add(trimmed, is_short(trimmed), false);
    if !trimmed.is_ascii() {
        // Servers read the bytes of a header as Latin-1.
        add(
            &trimmed.bytes().map(char::from).collect::<String>(),
            is_short(trimmed),
            false,
        );
    }
    for part in parts_of_url(trimmed) {
        let is_words = part
            .bytes()
            .all(|it| it.is_ascii_lowercase() || b"/-_".contains(&it));
        add(&part, is_short(&part) || is_words, true);
    }
    let encoded = [trimmed, value].into_iter().flat_map(base64_forms);
    forms.extend(encoded.map(|text| EncodedForm {
        bytes: text.into(),
        is_common: is_short(trimmed),
        is_part: false,
        is_embedded: true,
    }));
    forms.sort_by(|a, b| (&a.bytes, a.is_part).cmp(&(&b.bytes, b.is_part)));
    forms.dedup_by(|a, b| a.bytes == b.bytes);
    forms
}

/// The value's base64, alone and as part of longer data. In longer data it can start at three byte
/// offsets, and only the characters that do not depend on its neighbours are searched for.
fn base64_forms(value: &str) -> Vec<String> {
    let inside = (0..3).map(|offset| {
        let encoded = STANDARD_NO_PAD.encode([&[0; 2][..offset], value.as_bytes()].concat());
        let decided = (8 * offset).div_ceil(6)..8 * (offset + value.len()) / 6;
        encoded.get(decided).unwrap_or_default().to_owned()
    });
    let alone = [STANDARD.encode(value), STANDARD_NO_PAD.encode(value)];
    let standard = inside
        .chain(alone)
        .filter(|it| it.len() >= SHORTEST_DERIVED);
    let both = standard.flat_map(|it| [it.replace('+', "-").replace('/', "_"), it]);
    both.collect()
}

/// The parts that a message may quote of a URL that is itself a credential, such as a webhook's.
fn parts_of_url(value: &str) -> Vec<String> {
    let Some(url) = Url::parse(value).ok().filter(Url::has_host) else {
        // The value may be only the end of a URL, and messages often leave the query out.
        let halves = value
            .split_once(['?', '#'])
            .map(<[_; 2]>::from)
            .into_iter()
            .flatten();
        return halves
            .filter(|it| it.len() >= SHORTEST_DERIVED)
            .map(String::from)
            .collect();
    };
    let (path, query) = (url.path(), url.query().unwrap_or_default());
    let mut parts = vec![url.as_str(), url.password().unwrap_or(url.username())];
    if path.len() > 1 {
        let as_written = value.split(['?', '#']).next().unwrap_or_default();
        parts.extend([as_written, &url[..Position::AfterPath], path]);
    } else if query.is_empty() && parts[1].is_empty() {
        parts.extend(url.host_str());
    }
    parts.extend([query, url.fragment().unwrap_or_default()]);
    let values = query.split('&').filter_map(|pair| pair.split_once('='));
    let pieces = path.split('/').chain(values.map(|(_, value)| value));
    parts.extend(pieces.filter(|piece| !is_short(piece)));
    parts.retain(|part| part.len() >= SHORTEST_DERIVED);
    parts.into_iter().map(String::from).collect()
}
