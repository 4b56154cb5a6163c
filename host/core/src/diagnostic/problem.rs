//! Problems as they are found, and the suggestions that go with them.

use std::ops::Range;

use super::{MAX_REPORTED, Span};

/// How many names one file's suggestions may look through. Without a bound, a file with many steps
/// and many mistakes would take time in the square of its length.
const SUGGESTION_BUDGET: usize = 100_000;

/// The longest list of names that a message spells out.
const MAX_LISTED: usize = 12;

/// Something wrong at a place in a [`Document`](crate::document::Document).
#[derive(Clone, Debug)]
pub struct Problem {
    pub(crate) span: Span,
    pub(crate) message: String,
    pub(crate) help: Option<String>,
    pub(crate) is_warning: bool,
    near: Vec<String>,
}

impl Problem {
    /// A problem with no help yet.
    pub fn new(span: Span, message: impl Into<String>) -> Self {
        Self {
            span,
            message: message.into(),
            help: None,
            is_warning: false,
            near: Vec::new(),
        }
    }

    /// Makes it a warning, which does not keep the file from being used.
    #[must_use]
    pub fn warning(mut self) -> Self {
        self.is_warning = true;
        self
    }

    /// Adds advice on how to fix it.
    #[must_use]
    pub fn help(self, help: impl Into<String>) -> Self {
        self.maybe_help(Some(help.into()))
    }

    /// Adds advice on how to fix it, if there is one.
    #[must_use]
    pub fn maybe_help(mut self, help: Option<String>) -> Self {
        self.help = help.or(self.help);
        self
    }

    /// Narrows the span to `text`, if that occurs in it. Each call narrows further. YAML's quoting
    /// and folding shift a string's characters, so a part is found by searching, not by its offset.
    pub(crate) fn near(mut self, text: &str) -> Self {
        self.near.push(text.to_owned());
        self
    }

    pub(super) fn range_in(&self, source: &str) -> Range<usize> {
        let Range { start, end } = self.span.range();
        let whole = source.floor_char_boundary(start)..source.floor_char_boundary(end.max(start));
        self.near.iter().fold(whole, |range, text| {
            match find_word(&source[range.clone()], text) {
                Some(at) => range.start + at..range.start + at + text.len(),
                None => range,
            }
        })
    }
}

/// Where `word` first stands in `text` other than as part of a longer name.
fn find_word(text: &str, word: &str) -> Option<usize> {
    let in_name = |c: char| c.is_alphanumeric() || c == '_';
    text.match_indices(word).map(|(at, _)| at).find(|&at| {
        let joined_before = word.starts_with(in_name) && text[..at].ends_with(in_name);
        let joined_after = word.ends_with(in_name) && text[at + word.len()..].starts_with(in_name);
        !joined_before && !joined_after
    })
}

/// The problems of one file.
#[derive(Default)]
pub struct Problems {
    found: Vec<Problem>,
    omitted: usize,
    warnings: Option<Box<Problems>>,
    names_compared: usize,
    muted: bool,
}

impl Problems {
    /// For a pass whose problems nobody will read.
    pub(crate) fn muted() -> Self {
        Self {
            muted: true,
            ..Self::default()
        }
    }

    fn is_full(&self) -> bool {
        self.muted || self.found.len() == MAX_REPORTED
    }

    /// Whether there are none but warnings.
    pub fn is_empty(&self) -> bool {
        self.found.is_empty()
    }

    /// Keeps the first hundred, and counts the rest.
    pub fn add(&mut self, problem: Problem) {
        match problem.is_warning {
            true => self.warnings.get_or_insert_default().keep(problem),
            false => self.keep(problem),
        }
    }

    /// Takes out the warnings.
    pub(crate) fn take_warnings(&mut self) -> Self {
        *self.warnings.take().unwrap_or_default()
    }

    fn keep(&mut self, problem: Problem) {
        if self.is_full() {
            self.omitted += 1;
        } else {
            self.found.push(problem);
        }
    }

    /// Help for an unknown `word`: the nearest of `known`, or else all of them if they are few.
    /// `plural` says what they are: "steps".
    pub fn suggest<'a>(
        &mut self,
        word: &str,
        plural: &str,
        known: impl Iterator<Item = &'a str>,
    ) -> Option<String> {
        if self.is_full() || self.names_compared > SUGGESTION_BUDGET {
            return None;
        }
        let known: Vec<_> = known.collect();
        self.names_compared += known.len();
        match nearest(word, known.iter().copied()) {
            Some(name) => Some(format!("did you mean {}?", quoted(name))),
            None if known.is_empty() || known.len() > MAX_LISTED => None,
            None => Some(format!("the {plural} are: {}", listed(known, "and"))),
        }
    }

    /// The problems that were kept, and how many were not.
    pub(crate) fn finish(self) -> (Vec<Problem>, usize) {
        (self.found, self.omitted)
    }
}

impl FromIterator<Problem> for Problems {
    fn from_iter<I: IntoIterator<Item = Problem>>(found: I) -> Self {
        let mut problems = Self::default();
        found.into_iter().for_each(|problem| problems.add(problem));
        problems
    }
}

/// The name that `word` is most likely a typo for. Case is not counted as a difference.
pub fn nearest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    const LONGEST: usize = 64;
    if word.len() > LONGEST {
        return None;
    }
    let word = word.to_lowercase();
    let allowed = (word.chars().count() / 3).clamp(1, 3);
    known
        .filter(|name| name.len().abs_diff(word.len()) <= allowed)
        .map(|name| (strsim::osa_distance(&word, &name.to_lowercase()), name))
        .filter(|(distance, _)| *distance <= allowed && *distance < word.len())
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, name)| name)
}

/// `text` in backticks, cut short if it is long.
pub fn quoted(text: &str) -> String {
    const LONGEST: usize = 80;
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("`{}…`", &text[..end]),
        None => format!("`{text}`"),
    }
}

/// "`a`, `b` or `c`".
pub fn listed<'a>(names: impl IntoIterator<Item = &'a str>, conjunction: &str) -> String {
    let names: Vec<_> = names.into_iter().map(quoted).collect();
    match names.split_last() {
        Some((last, rest @ [_, ..])) => format!("{} {conjunction} {last}", rest.join(", ")),
        _ => names.concat(),
    }
}
