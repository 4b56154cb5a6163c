//! Builds a value and its spans from the parser's events.
//!
//! An alias shares its anchor's value, so a file that would expand to terabytes is measured and
//! refused without being expanded.

use std::collections::HashMap;

use granit_parser::{ErrorKind, Event, Parser, ScalarStyle, StructureStyle, Tag};

use super::{DocumentLimits, Node, Span, SpanTree, hints, scalar};
use crate::diagnostic::{Problem, quoted};
use crate::{Json, Name, json};

/// Reads the one document in `text`. Problems that leave it readable go to `recoverable`.
pub(super) fn read(
    text: &str,
    limits: DocumentLimits,
    recoverable: &mut Vec<Problem>,
) -> Result<(Json, SpanTree), Problem> {
    let options = granit_parser::options! {
        emit_comments: false,
        flow_nesting_limit: limits.depth,
        block_nesting_limit: limits.depth,
    };
    let mut reader = YamlReader {
        text,
        limits,
        recoverable,
        size: text.len() as u64,
        open: Vec::new(),
        anchors: HashMap::new(),
        root: None,
    };
    for event in Parser::new_from_str_with_options(text, options) {
        match event {
            Ok((event, span)) => {
                reader.handle_event(event, span.byte_range().unwrap_or(0..0).into())?
            }
            Err(error) if matches!(error.kind(), ErrorKind::RecursionLimitExceeded) => {
                let at = error.marker().byte_offset().unwrap_or(0);
                return Err(reader.too_deep((at..at).into()));
            }
            Err(error) => {
                // The parser refuses a little that JSON allows: a DEL in a string, a very long key.
                if let Ok(value) = Json::parse(text) {
                    return Ok((value, SpanTree::default()));
                }
                let in_flow = reader.open.last().is_some_and(|open| open.flow);
                return Err(hints::syntax(text, &error, in_flow));
            }
        }
    }
    Ok(reader.root.unwrap_or_default())
}

struct YamlReader<'a> {
    text: &'a str,
    limits: DocumentLimits,
    recoverable: &'a mut Vec<Problem>,
    /// The size of the text with the aliases so far written out.
    size: u64,
    open: Vec<OpenCollection>,
    anchors: HashMap<usize, (Json, SpanTree)>,
    root: Option<(Json, SpanTree)>,
}

/// A list or a map whose end has not been read.
struct OpenCollection {
    content: Content,
    child_spans: Vec<SpanTree>,
    start: Span,
    anchor: usize,
    flow: bool,
}

enum Content {
    List(Vec<Json>),
    Map(OpenMap),
}

#[derive(Default)]
struct OpenMap {
    values: json::Map,
    /// The key whose value comes next.
    key: Option<(PendingKey, Span)>,
    /// For each entry, whether a merge brought it, so that a written key may still replace it.
    merged: Vec<bool>,
}

enum PendingKey {
    Named(Name),
    Merge,
}

impl YamlReader<'_> {
    fn handle_event(&mut self, event: Event<'_>, span: Span) -> Result<(), Problem> {
        match event {
            Event::Scalar {
                value,
                style,
                anchor_id,
                tag,
                ..
            } => {
                let plain = matches!(style, ScalarStyle::Plain { .. });
                if matches!(
                    style,
                    ScalarStyle::Folded { .. } | ScalarStyle::Literal { .. }
                ) && self.limits.has_expressions
                    && !self.is_under("template")
                {
                    self.recoverable
                        .extend(hints::expression_made_text(&value, span));
                }
                self.scalar(&value, plain, tag.as_deref(), anchor_id, span)
            }
            Event::Alias { anchor_id, .. } => self.alias(anchor_id, span),
            Event::SequenceStart {
                style,
                anchor_id,
                tag,
                ..
            } => self.start(
                Content::List(Vec::new()),
                style,
                tag.as_deref(),
                anchor_id,
                span,
            ),
            Event::MappingStart {
                style,
                anchor_id,
                tag,
                ..
            } => {
                let content = Content::Map(OpenMap::default());
                self.start(content, style, tag.as_deref(), anchor_id, span)
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => self.end(),
            _ => Ok(()),
        }
    }

    /// Whether the next value stands under this key.
    fn is_under(&self, key: &str) -> bool {
        let content = self.open.last().map(|open| &open.content);
        matches!(content, Some(Content::Map(OpenMap { key: Some((PendingKey::Named(name), _)), .. })) if **name == *key)
    }

    /// The open map's slot for a key, if a key is what comes next.
    fn awaited_key(&mut self) -> Option<&mut Option<(PendingKey, Span)>> {
        match &mut self.open.last_mut()?.content {
            Content::Map(entries) if entries.key.is_none() => Some(&mut entries.key),
            _ => None,
        }
    }

    fn scalar(
        &mut self,
        mut text: &str,
        mut plain: bool,
        tag: Option<&Tag>,
        anchor: usize,
        span: Span,
    ) -> Result<(), Problem> {
        if let Some(inside) = hints::inside_curly_quotes(text).filter(|_| plain) {
            self.recoverable.push(hints::curly_quotes(span));
            (text, plain) = (inside, false);
        }
        if let Some(slot) = self.awaited_key() {
            let key = match text {
                "<<" if plain => PendingKey::Merge,
                _ => PendingKey::Named(text.into()),
            };
            *slot = Some((key, span));
            self.remember(anchor, || (text.into(), SpanTree::at(span)));
            return Ok(());
        }
        let value = scalar::resolve(text, plain, tag).unwrap_or_else(|message| {
            let help = "values are those of JSON; if this one is text, write it in quotes";
            self.recoverable
                .push(Problem::new(span, message).help(help));
            text.into()
        });
        self.remember(anchor, || (value.clone(), SpanTree::at(span)));
        self.add(value, SpanTree::at(span))
    }

    fn alias(&mut self, anchor: usize, span: Span) -> Result<(), Problem> {
        let Some((value, spans)) = self.anchors.get(&anchor).cloned() else {
            return Err(Problem::new(span, "this alias is inside its own anchor")
                .help("a value cannot contain itself"));
        };
        self.size = self.size.saturating_add(value.size());
        if self.size > self.limits.size {
            let limit = self.limits.size >> 20;
            let message = format!("with its aliases written out, the file is over {limit}MiB");
            return Err(Problem::new(span, message).help("repeat less through aliases"));
        }
        if self.open.len() + value.depth() > self.limits.depth {
            return Err(self.too_deep(span));
        }
        match self.awaited_key() {
            Some(_) if value.depth() > 0 => Err(hints::complex_key(self.text, span.range().start)),
            Some(slot) => {
                *slot = Some((PendingKey::Named(value.to_text().into()), span));
                Ok(())
            }
            None => self.add(value, spans),
        }
    }

    fn start(
        &mut self,
        content: Content,
        style: StructureStyle,
        tag: Option<&Tag>,
        anchor: usize,
        start: Span,
    ) -> Result<(), Problem> {
        if self.awaited_key().is_some() {
            return Err(hints::complex_key(self.text, start.range().start));
        }
        if self.open.len() == self.limits.depth {
            return Err(self.too_deep(start));
        }
        if let Some(tag) = tag.filter(|tag| !matches!(tag.core_suffix(), Some("seq" | "map"))) {
            let problem = Problem::new(start, scalar::unsupported(tag));
            self.recoverable
                .push(problem.help("values are those of JSON; remove the tag"));
        }
        self.open.push(OpenCollection {
            content,
            child_spans: Vec::new(),
            start,
            anchor,
            flow: matches!(style, StructureStyle::Flow),
        });
        Ok(())
    }

    fn end(&mut self) -> Result<(), Problem> {
        let Some(open) = self.open.pop() else {
            return Ok(());
        };
        let value = match open.content {
            Content::List(items) => Json::from(items),
            Content::Map(entries) => Json::from(entries.values),
        };
        let spans = SpanTree {
            children: Some(open.child_spans.into()),
            ..SpanTree::at(open.start)
        };
        self.remember(open.anchor, || (value.clone(), spans.clone()));
        self.add(value, spans)
    }

    fn remember(&mut self, anchor: usize, node: impl FnOnce() -> (Json, SpanTree)) {
        if anchor != 0 {
            self.anchors.insert(anchor, node());
        }
    }

    /// Puts a finished value into whatever is open.
    fn add(&mut self, value: Json, spans: SpanTree) -> Result<(), Problem> {
        let Some(open) = self.open.last_mut() else {
            return self.finish_document(value, spans);
        };
        match &mut open.content {
            Content::List(items) => {
                items.push(value);
                open.child_spans.push(spans);
            }
            Content::Map(entries) => {
                let outcome = match entries.key.take() {
                    Some((PendingKey::Named(name), key)) => entries.insert(
                        name,
                        value,
                        SpanTree { key, ..spans },
                        &mut open.child_spans,
                    ),
                    Some((PendingKey::Merge, key)) => {
                        entries.merge(Node::new(&value, &spans), key, &mut open.child_spans)
                    }
                    None => Ok(()),
                };
                self.recoverable.extend(outcome.err());
            }
        }
        Ok(())
    }

    fn finish_document(&mut self, value: Json, spans: SpanTree) -> Result<(), Problem> {
        match &self.root {
            // A `---` with nothing after it, or nothing before it, adds no document.
            None | Some((Json::Null, _)) => self.root = Some((value, spans)),
            Some(_) if value.is_null() => {}
            Some(_) => {
                return Err(Problem::new(spans.span, "a second document starts here")
                    .help("a file holds one; remove the `---`, or move the rest to another file"));
            }
        }
        Ok(())
    }

    fn too_deep(&self, span: Span) -> Problem {
        let limit = self.limits.depth;
        Problem::new(span, format!("this nests more than {limit} levels deep"))
            .help("flatten it, or pass it as a string")
    }
}

impl OpenMap {
    fn insert(
        &mut self,
        name: Name,
        value: Json,
        spans: SpanTree,
        child_spans: &mut Vec<SpanTree>,
    ) -> Result<(), Problem> {
        match self.values.find(&name).map(|(position, _)| position) {
            None => {
                self.merged.push(false);
                child_spans.push(spans);
            }
            Some(index) if self.merged[index] => {
                self.merged[index] = false;
                child_spans[index] = spans;
            }
            Some(_) => {
                let message = format!("the key {} is repeated", quoted(&name));
                return Err(Problem::new(spans.key, message).help("rename or remove one of them"));
            }
        }
        self.values.insert(name, value);
        Ok(())
    }

    /// `<<`: takes the entries that this map lacks. Of several sources, the first wins.
    fn merge(
        &mut self,
        from: Node<'_>,
        key: Span,
        child_spans: &mut Vec<SpanTree>,
    ) -> Result<(), Problem> {
        for source in from.one_or_many() {
            if source.value().as_map().is_none() {
                let message = format!("`<<` merges maps, not {}", source.value().kind());
                return Err(Problem::new(key, message).help("write `<<: *name` or `<<: [*a, *b]`"));
            }
            for (name, node) in source.entries() {
                if !self.values.contains_key(name) {
                    self.values.insert(name.clone(), node.value().clone());
                    self.merged.push(true);
                    child_spans.push(node.spans().clone());
                }
            }
        }
        Ok(())
    }
}
