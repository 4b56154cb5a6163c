//! Finds secrets and sensitive values in text, so that they are not displayed or stored.
//!
//! It guards against accidents: a plugin that holds a value can always disguise it. This crate is
//! an internal part of `backstitch`, whose API is the stable one.

mod escapes;
mod forms;
mod json;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use aho_corasick::AhoCorasick;

use crate::escapes::Layers;
use crate::forms::EncodedForm;

/// How many bytes of encoded forms go into the automaton, which needs about 25 times as much memory.
const MAX_INDEXED: usize = 1 << 20;

/// Text shorter than this is assumed not to have been truncated.
const SHORTEST_CUT: usize = 80;

/// What is displayed in place of a secret or a sensitive value.
pub const MASK: &str = "***";

/// Whether a value is so short that other data may contain it by chance, as the order `4711`
/// contains `471`.
pub fn is_short(value: &str) -> bool {
    value.trim().len() < 8
}

/// Where a short value is searched for.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// Only where it is no part of a longer number or word.
    Word = 1,
    /// In the middle of other text too.
    Anywhere = 2,
}

/// A range of text that holds a value.
#[derive(Clone, Debug, PartialEq)]
pub struct Found {
    /// Its bytes.
    pub range: Range<usize>,
    /// The value's position in [`Masker::values`].
    pub value: usize,
    /// Whether it is only a part of a value that is a URL.
    pub is_part: bool,
}

/// Searches for values as written, percent-encoded in whole or in part, escaped as in JSON, and in
/// base64. If a value is a URL, it also finds its parts. Clones share all their state.
///
/// A [short](is_short) value is found only after [`give`](Self::give) says that the text's author
/// has seen it.
#[derive(Clone, Default)]
pub struct Masker {
    patterns: Option<Arc<Patterns>>,
    /// The [`Reach`] of each value, or 0 before it is given.
    given: Arc<[AtomicU8]>,
}

struct Patterns {
    values: Vec<String>,
    positions: HashMap<String, usize>,
    /// Each with the position of its value.
    forms: Vec<(usize, EncodedForm)>,
    /// Finds the first forms in `forms`. The rest did not fit, and are searched for one by one.
    finder: AhoCorasick,
}

impl Masker {
    /// Masks these values. Blank ones are left alone.
    pub fn new(values: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let (mut distinct, mut positions, mut forms) = (Vec::new(), HashMap::new(), Vec::new());
        let (mut room, mut unindexed) = (MAX_INDEXED, Vec::new());
        for value in values {
            let (value, position) = (value.as_ref(), distinct.len());
            if positions.contains_key(value) {
                continue;
            }
            positions.insert(value.to_owned(), position);
            distinct.push(value.to_owned());
            match room.checked_sub(forms::GROWTH * value.len()) {
                Some(left) => {
                    forms.extend(forms::of(value).into_iter().map(|it| (position, it)));
                    room = left;
                }
                None => unindexed.extend(forms::as_written(value).map(|it| (position, it))),
            }
        }
        if forms.is_empty() && unindexed.is_empty() {
            return Self::default();
        }
        // A DFA would be quicker to search with, but takes long to build for a long value.
        let finder = AhoCorasick::builder()
            .kind(Some(aho_corasick::AhoCorasickKind::NoncontiguousNFA))
            .build(forms.iter().map(|(_, form)| &form.bytes));
        forms.append(&mut unindexed);
        let patterns = Patterns {
            finder: finder.expect("the values are far smaller than 2GiB"),
            values: distinct,
            positions,
            forms,
        };
        Self {
            patterns: Some(patterns.into()),
            ..Self::default()
        }
        .for_call()
    }

    /// A masker for the same values, of which none has been given.
    pub fn for_call(&self) -> Self {
        match &self.patterns {
            None => self.clone(),
            Some(patterns) => Self {
                patterns: Some(patterns.clone()),
                given: patterns.values.iter().map(|_| AtomicU8::new(0)).collect(),
            },
        }
    }

    /// Records that the text's author has been given `value`, so that it is searched for from now
    /// on.
    pub fn give(&self, value: &str, reach: Reach) {
        if let Some(position) = self
            .patterns
            .as_ref()
            .and_then(|it| it.positions.get(value))
        {
            self.given[*position].fetch_max(reach as u8, Relaxed);
        }
    }

    /// Like [`give`](Self::give), for a value that was inserted into `text` where `masked` has
    /// [`MASK`]. If it was inserted inside a longer word or number, it is searched for inside words
    /// too.
    pub fn give_within(&self, value: &str, text: &str, masked: &str) {
        let joined = |text: &str| {
            let places = text.match_indices(value.trim());
            places
                .filter(|(at, it)| !is_word(text.as_bytes(), *at..at + it.len()))
                .count()
        };
        let is_joined = is_short(value) && joined(text) > joined(masked);
        self.give(
            value,
            if is_joined {
                Reach::Anywhere
            } else {
                Reach::Word
            },
        );
    }

    /// Gives every value.
    #[must_use]
    pub fn with_all_given(self, reach: Reach) -> Self {
        for given in self.given.iter() {
            given.fetch_max(reach as u8, Relaxed);
        }
        self
    }

    /// Whether there is nothing to mask.
    pub fn is_empty(&self) -> bool {
        self.patterns.is_none()
    }

    /// The values that it was made with, each once.
    pub fn values(&self) -> &[String] {
        self.patterns.as_ref().map_or(&[], |it| &it.values)
    }

    /// Masks plain text. It is borrowed if there was nothing to hide.
    pub fn mask<'a>(&self, text: &'a str) -> Cow<'a, str> {
        mask_found(text, &self.find(text))
    }

    /// Like [`mask`](Self::mask), for text that may have been cut short in the middle of a value.
    pub fn mask_cut<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let masked = self.mask(text);
        let kept = masked.trim_end_matches(['…', '\u{fffd}']);
        let patterns = self
            .patterns
            .as_ref()
            .filter(|_| text.len() >= SHORTEST_CUT);
        let begun = patterns.map_or(0, |it| it.partial_match_length(kept.as_bytes()));
        let (before, begun) = kept.split_at(kept.floor_char_boundary(kept.len() - begun));
        if is_short(begun) {
            masked
        } else {
            [before, MASK].concat().into()
        }
    }

    /// Overwrites what it finds with `*`, which keeps the length.
    pub fn blot(&self, bytes: &mut [u8]) {
        for found in self.find_in_bytes(bytes) {
            bytes[found.range].fill(b'*');
        }
    }

    /// The matches, in order. Where two overlap, the later one is trimmed.
    pub fn find(&self, text: &str) -> Vec<Found> {
        let mut found = self.find_in_bytes(text.as_bytes());
        // A form that was decoded may start or end inside a character.
        for Found { range, .. } in &mut found {
            *range = text.floor_char_boundary(range.start)..text.ceil_char_boundary(range.end);
        }
        without_overlaps(found)
    }

    fn find_in_bytes(&self, bytes: &[u8]) -> Vec<Found> {
        let Some(patterns) = &self.patterns else {
            return Vec::new();
        };
        let (layers, mut all) = (Layers::of(bytes), Vec::new());
        for (layer, text) in layers.iter().enumerate() {
            let mut found: Vec<Found> = Vec::new();
            for ((value, form), mut range) in patterns.hits(text) {
                let is_wanted = match self.given[*value].load(Relaxed) {
                    _ if !form.is_common => true,
                    0 => false,
                    reach => {
                        reach == Reach::Anywhere as u8
                            || form.is_embedded
                            || is_word(text, range.clone())
                    }
                };
                if is_wanted {
                    // Merge overlapping matches, which bounds how many are kept.
                    let mut is_part = form.is_part;
                    while let Some(last) = found.pop_if(|it| {
                        it.value == *value && (range.start + 1..=range.end).contains(&it.range.end)
                    }) {
                        (range.start, is_part) =
                            (range.start.min(last.range.start), is_part && last.is_part);
                    }
                    found.push(Found {
                        range,
                        value: *value,
                        is_part,
                    });
                }
            }
            let mut found = without_overlaps(found);
            layers.locate(layer, found.iter_mut().map(|it| &mut it.range));
            all.append(&mut found);
        }
        without_overlaps(all)
    }

    /// The most bytes that one value can take in text.
    pub fn longest(&self) -> usize {
        let forms = self.patterns.iter().flat_map(|it| &it.forms);
        forms.map(|(_, form)| form.bytes.len()).max().unwrap_or(0) * escapes::MAX_GROWTH
    }

    /// The last place at or before `wanted` where a stream that so far holds `bytes` can be split
    /// without splitting a value, whatever is written next.
    pub fn safe_split(&self, bytes: &[u8], wanted: usize) -> usize {
        let Some(patterns) = &self.patterns else {
            return wanted.min(bytes.len());
        };
        let from = bytes.len().saturating_sub(self.longest());
        let whole = from + escapes::unfinished_from(&bytes[from..]);
        let mut split = wanted.min(whole);
        for end in [bytes.len(), whole] {
            let layers = Layers::of(&bytes[from..end]);
            for (layer, text) in layers.iter().enumerate() {
                let ends = [text.len(), escapes::unfinished_from(text)];
                let starts = ends.map(|end| end - patterns.partial_match_length(&text[..end]));
                let mut begun = starts[0].min(starts[1])..text.len();
                layers.locate(layer, [&mut begun].into_iter());
                split = split.min(from + begun.start);
            }
        }
        let mut found = self.find_in_bytes(bytes).into_iter().rev();
        // Adjacent matches may have overlapped before they were trimmed, so split before them all.
        let first = found.find(|it| it.range.start < split && split < it.range.end);
        first.map_or(split, |first| {
            found.fold(first.range.start, |at, it| {
                if it.range.end == at {
                    it.range.start
                } else {
                    at
                }
            })
        })
    }
}

impl Patterns {
    fn hits<'a>(
        &'a self,
        text: &'a [u8],
    ) -> impl Iterator<Item = (&'a (usize, EncodedForm), Range<usize>)> {
        let indexed = self.finder.find_overlapping_iter(text);
        let others = self.forms[self.finder.patterns_len()..].iter();
        let others = others
            .filter(|(_, form)| form.bytes.len() <= text.len())
            .flat_map(|form| {
                let starts = memchr::memmem::find_iter(text, &form.1.bytes);
                starts.map(move |start| (form, start..start + form.1.bytes.len()))
            });
        indexed
            .map(|hit| (&self.forms[hit.pattern()], hit.range()))
            .chain(others)
    }

    /// The length of the longest suffix of `text` that is a proper prefix of a form.
    fn partial_match_length(&self, text: &[u8]) -> usize {
        let begun = self
            .forms
            .iter()
            .filter_map(|(_, EncodedForm { bytes, .. })| {
                let mut lengths = (1..=text.len().min(bytes.len() - 1)).rev();
                lengths.find(|length| text.ends_with(&bytes[..*length]))
            });
        begun.max().unwrap_or(0)
    }
}

/// Masks what any of `maskers` finds in `text`.
pub fn mask_with_all<'a>(maskers: &[Masker], text: &'a str) -> Cow<'a, str> {
    mask_found(
        text,
        &without_overlaps(maskers.iter().flat_map(|it| it.find(text)).collect()),
    )
}

/// `text` with [`MASK`] in place of each match. Adjacent matches become one mask.
pub fn mask_found<'a>(text: &'a str, found: &[Found]) -> Cow<'a, str> {
    let (mut masked, mut copied) = (String::new(), 0);
    for Found { range, .. } in found {
        if range.start > copied || masked.is_empty() {
            masked.extend([&text[copied..range.start], MASK]);
        }
        copied = range.end;
    }
    match found {
        [] => Cow::Borrowed(text),
        _ => Cow::Owned(masked + &text[copied..]),
    }
}

/// Sorts matches, and trims each so that it starts after the previous one ends.
fn without_overlaps(mut found: Vec<Found>) -> Vec<Found> {
    found.sort_by_key(|it| (it.range.start, usize::MAX - it.range.end));
    let mut covered = 0;
    found.retain_mut(|Found { range, .. }| {
        range.start = range.start.max(covered);
        covered = covered.max(range.end);
        range.start < range.end
    });
    found
}

/// Whether `range` is a whole word or number, and not part of a longer one.
fn is_word(text: &[u8], range: Range<usize>) -> bool {
    // `beyond` goes outwards from `edge`.
    fn is_joined<'a>(edge: u8, mut beyond: impl Iterator<Item = &'a u8>) -> bool {
        match (beyond.next(), beyond.next()) {
            (Some(b'.'), Some(next)) => edge.is_ascii_digit() && next.is_ascii_digit(),
            (Some(next), _) if edge.is_ascii_digit() => next.is_ascii_digit(),
            (Some(next), _) => edge.is_ascii_alphabetic() && next.is_ascii_alphabetic(),
            (None, _) => false,
        }
    }
    let (before, after) = (text[..range.start].iter().rev(), text[range.end..].iter());
    range.is_empty()
        || !(is_joined(text[range.start], before) || is_joined(text[range.end - 1], after))
}

impl fmt::Debug for Masker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Masker").finish_non_exhaustive()
    }
}
