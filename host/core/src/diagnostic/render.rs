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
        Self { text, marked }
    }
}

pub(super) fn render(diagnostic: &Diagnostic, colour: bool) -> String {
    let level = if diagnostic.is_warning {
        Level::WARNING
    } else {
        Level::ERROR
    };
    let mut group = Group::with_title(level.primary_title(&diagnostic.message));
    group = match &diagnostic.excerpt {
        None => group.element(Origin::path(&diagnostic.file)),
        Some(excerpt) => group.element(
            Snippet::source(&excerpt.text)
                .path(&diagnostic.file)
                .line_start(diagnostic.line)
                .annotation(AnnotationKind::Primary.span(excerpt.marked.clone())),
        ),
    };
    if let Some(help) = &diagnostic.help {
        group = group.element(Level::HELP.message(help));
    }
    let renderer = if colour {
        Renderer::styled()
    } else {
        Renderer::plain()
    };
    let rendered = renderer.render(&[group]);
    let Some(excerpt) = &diagnostic.excerpt else {
        return rendered;
    };
    // The renderer counts columns in the excerpt, which lacks the start of a long line.
    let at = |column| format!("{}:{}:{column}", diagnostic.file, diagnostic.line);
    let counted = excerpt.text[..excerpt.marked.start].chars().count() + 1;
    rendered.replacen(&at(counted), &at(diagnostic.column), 1)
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
