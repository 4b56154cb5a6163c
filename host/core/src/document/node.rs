//! A value together with its spans in the file.

use std::sync::Arc;

use crate::diagnostic::Span;
use crate::{Json, Name};

/// Where a value was written. It mirrors the value, and an alias shares its anchor's.
#[derive(Clone, Debug, Default)]
pub(crate) struct SpanTree {
    pub(crate) span: Span,
    /// The key that the value stands under; empty if there is none.
    pub(crate) key: Span,
    /// One for each element or entry. Without them, every part of the value has this span.
    pub(crate) children: Option<Arc<[SpanTree]>>,
}

impl SpanTree {
    pub(crate) fn at(span: Span) -> Self {
        Self {
            span,
            ..Self::default()
        }
    }
}

/// A part of a document.
#[derive(Clone, Copy, Debug)]
pub struct Node<'a> {
    value: &'a Json,
    spans: &'a SpanTree,
}

impl<'a> Node<'a> {
    pub(crate) fn new(value: &'a Json, spans: &'a SpanTree) -> Self {
        Self { value, spans }
    }

    pub(super) fn spans(self) -> &'a SpanTree {
        self.spans
    }

    /// Its value.
    pub fn value(self) -> &'a Json {
        self.value
    }

    /// Where to point at it. A list, a map or an empty value is pointed at by its key.
    pub fn span(self) -> Span {
        if self.value.depth() > 0 || self.spans.span.is_empty() {
            self.key_span()
        } else {
            self.spans.span
        }
    }

    /// Where its key is, or where it is itself if it has none.
    pub fn key_span(self) -> Span {
        if self.spans.key.is_empty() {
            self.spans.span
        } else {
            self.spans.key
        }
    }

    /// What stands under `key`, if this is a map that has it.
    pub fn get(self, key: &str) -> Option<Self> {
        let (index, value) = self.value.as_map()?.find(key)?;
        Some(self.child(index, value))
    }

    /// The element at `index`, if this is a list that has it.
    pub fn at(self, index: usize) -> Option<Self> {
        Some(self.child(index, self.value.as_list()?.get(index)?))
    }

    /// The entries of a map; nothing for any other value.
    pub fn entries(self) -> impl Iterator<Item = (&'a Name, Self)> {
        let entries = self.value.as_map().into_iter().flatten().enumerate();
        entries.map(move |(index, (key, value))| (key, self.child(index, value)))
    }

    /// The elements of a list; nothing for any other value.
    pub fn items(self) -> impl Iterator<Item = Self> {
        let items = self.value.as_list().into_iter().flatten().enumerate();
        items.map(move |(index, value)| self.child(index, value))
    }

    /// The elements of a list, or any other value as the only one.
    pub(crate) fn one_or_many(self) -> impl Iterator<Item = Self> {
        let alone = self.value.as_list().is_none().then_some(self);
        self.items().chain(alone)
    }

    /// The text, if this is a string.
    pub fn text(self) -> Option<&'a Name> {
        match self.value {
            Json::String(text) => Some(text),
            _ => None,
        }
    }

    fn child(self, index: usize, value: &'a Json) -> Self {
        let children = self.spans.children.as_deref().unwrap_or_default();
        Self::new(value, children.get(index).unwrap_or(self.spans))
    }
}
