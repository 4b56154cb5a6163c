//! What is wrong with a file: as data, and as text that quotes the line.
//!
//! `backstitch` re-exports [`Diagnostic`] and [`Diagnostics`], so their methods are stable API. What
//! only the other crates of this workspace need is a free function here.

mod problem;
mod render;
mod span;

use std::fmt;

use serde::Serialize;

pub use problem::{Problem, Problems, listed, nearest, quoted};
use render::Excerpt;
pub use render::escape;
pub use span::Span;

/// How many problems are described. The rest are only counted.
const MAX_REPORTED: usize = 100;

/// One problem and its place. Its texts hold no control characters.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Diagnostic {
    /// The file's name.
    pub file: String,
    /// The line, from 1.
    pub line: usize,
    /// The character in the line, from 1.
    pub column: usize,
    /// What is wrong.
    pub message: String,
    /// How to put it right.
    pub help: Option<String>,
    #[serde(skip)]
    is_warning: bool,
    #[serde(skip)]
    excerpt: Option<Excerpt>,
}

/// Every problem that was found, file by file and from top to bottom. Displays without colour.
#[derive(Clone, Default)]
pub struct Diagnostics {
    reported: Vec<Diagnostic>,
    omitted: usize,
}

impl Diagnostics {
    pub(crate) fn append(&mut self, other: Self) {
        self.reported.extend(other.reported);
        self.omitted += other.omitted + self.reported.len().saturating_sub(MAX_REPORTED);
        self.reported.truncate(MAX_REPORTED);
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.reported.is_empty()
    }

    /// The first hundred problems.
    pub fn reported(&self) -> &[Diagnostic] {
        &self.reported
    }

    /// How many more there are.
    pub fn omitted(&self) -> usize {
        self.omitted
    }

    /// The problems as rustc would show them, with no line break at the end.
    pub fn render(&self, colour: bool) -> String {
        let mut blocks: Vec<_> = self
            .reported
            .iter()
            .map(|diagnostic| render::render(diagnostic, colour))
            .collect();
        if self.omitted > 0 {
            blocks.push(format!("… and {} more", self.omitted));
        }
        blocks.join("\n\n")
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.render(false))
    }
}

/// As `Display`, so that `unwrap` and `?` in `main` show something readable.
impl fmt::Debug for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\n{self}")
    }
}

impl std::error::Error for Diagnostics {}

/// A problem with a file as a whole, such as that it cannot be read.
pub fn of_file(file: &str, message: &str, help: Option<&str>) -> Diagnostics {
    let diagnostic = Diagnostic {
        file: escape(file),
        line: 1,
        column: 1,
        message: escape(message),
        help: help.map(escape),
        is_warning: false,
        excerpt: None,
    };
    Diagnostics {
        reported: vec![diagnostic],
        omitted: 0,
    }
}

/// Gives each problem its line and column in `text`.
pub fn locate(file: &str, text: &str, problems: Problems) -> Diagnostics {
    let (problems, omitted) = problems.finish();
    let mut problems: Vec<_> = problems
        .into_iter()
        .map(|problem| (problem.range_in(text), problem))
        .collect();
    problems.sort_by_key(|(range, _)| range.start);
    // An alias repeats the problems of its anchor.
    let mut seen = std::collections::HashSet::new();
    problems.retain(|(range, problem)| seen.insert((range.start, problem.message.clone())));

    let (mut line, mut column, mut counted) = (1, 1, 0);
    let reported = problems.into_iter().map(|(range, problem)| {
        for (at, character) in text[counted..range.start].char_indices() {
            let lone_return = character == '\r' && !text[counted + at..].starts_with("\r\n");
            (line, column) = if character == '\n' || lone_return {
                (line + 1, 1)
            } else {
                (line, column + 1)
            };
        }
        counted = range.start;
        Diagnostic {
            file: escape(file),
            line,
            column,
            message: escape(&problem.message),
            help: problem.help.as_deref().map(escape),
            is_warning: problem.is_warning,
            excerpt: Some(Excerpt::new(text, range)),
        }
    });
    Diagnostics {
        reported: reported.collect(),
        omitted,
    }
}

/// Names each file as seen from outside `folder`, the folder of the entry file.
pub fn in_folder(mut diagnostics: Diagnostics, folder: &std::path::Path) -> Diagnostics {
    for diagnostic in &mut diagnostics.reported {
        diagnostic.file = escape(&folder.join(&diagnostic.file).to_string_lossy());
    }
    diagnostics
}

/// A line for each problem, which does not quote the file.
pub fn brief(diagnostics: &Diagnostics) -> String {
    let lines = diagnostics.reported.iter().map(|it| {
        let help = it.help.as_ref().map(|help| format!("; {help}"));
        format!(
            "{}:{}:{}: {}{}",
            it.file,
            it.line,
            it.column,
            it.message,
            help.unwrap_or_default()
        )
    });
    lines.collect::<Vec<_>>().join("\n")
}
