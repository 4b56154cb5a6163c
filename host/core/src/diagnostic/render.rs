//! Draws a diagnostic under the line it is about.

use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};

use super::Diagnostic;

/// How many bytes of a long line are kept on each side of the problem's start.
const CONTEXT: usize = 120;

/// The line that a problem starts on, safe to print.
#[derive(Clone, Debug)]
pub(super) struct Excerpt {
    text: String,
    marked: Range<usize>,
    /// Whether the line's start was cut off, so that columns no longer count from it.
    clipped: bool,
}

impl Excerpt {
    pub(super) fn new(source: &str, range: Range<usize>) -> Self {
        let from = source.floor_char_boundary(range.start.saturating_sub(CONTEXT));
        let to = source.floor_char_boundary(range.start + CONTEXT);
        let line_start = source[from..range.start].rfind(['\n', '\r']);
        let line_end = source[range.start..to].find(['\n', '\r']);
        let clipped = line_start.is_none() && from > 0;
        let from = line_start.map_or(from, |at| from + at + 1);
        let to = line_end.map_or(to, |at| range.start + at);
        let marked_end = range.end.clamp(range.start, to);

        let mut text = String::from(if clipped { "…" } else { "" });
        let mut push = |part: &str| {
            let shown = |c| {
                if is_unsafe(c) && c != '\t' {
                    '\u{fffd}'
                } else {
                    c
                }
            };
            text.extend(part.chars().map(shown));
            text.len()
        };
        let marked = push(&source[from..range.start])..push(&source[range.start..marked_end]);
        push(&source[marked_end..to]);
        if line_end.is_none() && to < source.len() {
            text.push('…');
        }
        Self {
            text,
            marked,
            clipped,
        }
    }
}

pub(super) fn render(diagnostic: &Diagnostic, colour: bool) -> String {
    let mut group = Group::with_title(Level::ERROR.primary_title(&diagnostic.message));
    let origin = Origin::path(&diagnostic.file);
    group = match &diagnostic.excerpt {
        None => group.element(origin),
        Some(excerpt) => {
            let snippet = Snippet::source(&excerpt.text)
                .line_start(diagnostic.line)
                .annotation(AnnotationKind::Primary.span(excerpt.marked.clone()));
            if excerpt.clipped {
                let origin = origin.line(diagnostic.line).char_column(diagnostic.column);
                group.element(origin).element(snippet)
            } else {
                group.element(snippet.path(&diagnostic.file))
            }
        }
    };
    if let Some(help) = &diagnostic.help {
        group = group.element(Level::HELP.message(help));
    }
    let renderer = if colour {
        Renderer::styled()
    } else {
        Renderer::plain()
    };
    renderer.render(&[group])
}

/// Whether a terminal would act on the character, or reorder the text around it.
fn is_unsafe(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` on one line, with every control character written out: `\n`, `\u{1b}`.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if is_unsafe(character) {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}
