//! A value whose strings may hold expressions.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::address::{self, AddressError};
use super::parse::{Piece, split};
use super::{Address, Expression, OPEN, SyntaxError};
use crate::{Json, Name};

/// A value whose strings may hold expressions. Cheap to clone; stored as it was written.
#[derive(Clone, Debug)]
pub struct Template(Arc<Parsed>);

#[derive(Debug)]
struct Parsed {
    source: Json,
    shape: Shape,
    expressions: Vec<Expression>,
}

/// Where the expressions' values go. They are taken in order.
#[derive(Debug)]
enum Shape {
    Literal(Json),
    Whole,
    /// Text, with `None` for each expression.
    Text(Vec<Option<Json>>),
    List(Vec<Shape>),
    Map(Vec<(Name, Shape)>),
}

impl Template {
    /// Finds the expressions in every string of `source`. Keys are never evaluated.
    pub fn parse(source: Json) -> Result<Self, SyntaxError> {
        Self::parse_with(source, &mut split)
    }

    /// As [`parse`](Self::parse), for a caller that has already split the strings. `split` is asked
    /// about each string that holds `${{`, in the order written.
    pub(crate) fn parse_with<E>(
        source: Json,
        split: &mut impl FnMut(&str) -> Result<Vec<Piece>, E>,
    ) -> Result<Self, E> {
        let mut expressions = Vec::new();
        let shape = Shape::of(&source, &mut expressions, split)?;
        Ok(Self(Arc::new(Parsed {
            source,
            shape,
            expressions,
        })))
    }

    /// `null`.
    pub(crate) fn null() -> Self {
        Self(Arc::new(Parsed {
            source: Json::Null,
            shape: Shape::Literal(Json::Null),
            expressions: Vec::new(),
        }))
    }

    /// The value as it was written.
    pub fn source(&self) -> &Json {
        &self.0.source
    }

    /// Its expressions, in the order written.
    pub fn expressions(&self) -> &[Expression] {
        &self.0.expressions
    }

    /// Whether any of its expressions reads the variable `root`.
    pub fn mentions(&self, root: &str) -> bool {
        self.expressions()
            .iter()
            .any(|expression| expression.mentions(root))
    }

    /// The value, given one value for each of [`expressions`](Self::expressions).
    pub fn assemble(&self, values: impl IntoIterator<Item = Json>) -> Json {
        self.0.shape.assemble(&mut values.into_iter())
    }

    /// Like [`assemble`](Self::assemble), for a step's arguments. The error quotes no value.
    pub fn assemble_arguments(
        &self,
        values: &[Json],
        addresses: &[Address],
    ) -> Result<Json, String> {
        let (mut args, mut taken) = (self.assemble(values.iter().cloned()), 0);
        let Shape::Map(entries) = &self.0.shape else {
            return Ok(args);
        };
        for (name, shape) in entries {
            let first = taken;
            taken += shape.expressions();
            let address = addresses.iter().find(|it| it.argument == *name);
            let (Shape::Text(written), Some(address)) = (shape, address) else {
                continue;
            };
            let parts = text_parts(written, &mut values[first..].iter().cloned());
            let piece = |(at, part): (usize, &Json)| address::AddressPart {
                text: part.to_text(),
                is_inserted: at > 0 && written[at].is_none(),
            };
            let mut pieces: Vec<_> = parts.iter().enumerate().map(piece).collect();
            address.sanitize(&mut pieces, &args).map_err(|error| {
                let (AddressError::Escapes(at) | AddressError::EmptySegment(at)) = error;
                let before = written[..at].iter().filter(|it| it.is_none()).count();
                error.describe(address, &self.expressions()[first + before].source)
            })?;
            let text: String = pieces.into_iter().map(|piece| piece.text).collect();
            if args.get(name).and_then(Json::as_str) != Some(&text) {
                args = args.with([(name.clone(), Json::joined(text, &parts))]);
            }
        }
        Ok(args)
    }
}

impl Shape {
    fn of<E>(
        value: &Json,
        expressions: &mut Vec<Expression>,
        split: &mut impl FnMut(&str) -> Result<Vec<Piece>, E>,
    ) -> Result<Self, E> {
        let before = expressions.len();
        let shape = match value {
            Json::String(text) if text.contains(OPEN) => {
                let pieces = split(text)?.into_iter().map(|piece| match piece {
                    Piece::Text(text) => Some(Json::from(text)),
                    Piece::Expression(expression) => {
                        expressions.push(expression);
                        None
                    }
                });
                match pieces.collect::<Vec<_>>() {
                    pieces if pieces == [None] => Self::Whole,
                    pieces => {
                        // By itself it would give null, which text shows as a word.
                        for it in expressions[before..]
                            .iter_mut()
                            .filter(|it| it.may_be_absent)
                        {
                            it.source = format!("({}) | string", it.source).into();
                        }
                        Self::Text(pieces)
                    }
                }
            }
            Json::List(items) => Self::List(
                items
                    .iter()
                    .map(|item| Self::of(item, expressions, split))
                    .collect::<Result<_, _>>()?,
            ),
            Json::Map(entries) => {
                let entries = entries
                    .iter()
                    .map(|(key, value)| Ok((key.clone(), Self::of(value, expressions, split)?)));
                Self::Map(entries.collect::<Result<_, E>>()?)
            }
            _ => Self::Literal(value.clone()),
        };
        Ok(if expressions.len() == before {
            Self::Literal(value.clone())
        } else {
            shape
        })
    }

    /// How many expressions it holds.
    fn expressions(&self) -> usize {
        match self {
            Self::Literal(_) => 0,
            Self::Whole => 1,
            Self::Text(pieces) => pieces.iter().filter(|it| it.is_none()).count(),
            Self::List(items) => items.iter().map(Self::expressions).sum(),
            Self::Map(entries) => entries.iter().map(|(_, shape)| shape.expressions()).sum(),
        }
    }

    fn assemble(&self, values: &mut impl Iterator<Item = Json>) -> Json {
        match self {
            Self::Literal(value) => value.clone(),
            Self::Whole => values.next().unwrap_or_default(),
            Self::Text(pieces) => {
                let (parts, mut text) = (text_parts(pieces, values), String::new());
                for part in &parts {
                    match part.as_str() {
                        Some(part) => text.push_str(part),
                        None => text.push_str(&part.to_json()),
                    }
                }
                Json::joined(text, &parts)
            }
            Self::List(items) => items.iter().map(|item| item.assemble(values)).collect(),
            Self::Map(entries) => Json::object(
                entries
                    .iter()
                    .map(|(key, shape)| (key.clone(), shape.assemble(values))),
            ),
        }
    }
}

/// The written pieces of a text, with a value between them for each expression.
fn text_parts(pieces: &[Option<Json>], values: &mut impl Iterator<Item = Json>) -> Vec<Json> {
    let part = |piece: &Option<Json>| piece.clone().or_else(|| values.next());
    pieces
        .iter()
        .map(part)
        .map(Option::unwrap_or_default)
        .collect()
}

impl Serialize for Template {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.source().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Template {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(Json::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
