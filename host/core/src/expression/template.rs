//! A value whose strings may hold expressions.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::parse::{Piece, split};
use super::{Expression, OPEN, SyntaxError};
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
    Text(Vec<Option<String>>),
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
                    Piece::Text(text) => Some(text),
                    Piece::Expression(expression) => {
                        expressions.push(expression);
                        None
                    }
                });
                match pieces.collect::<Vec<_>>() {
                    pieces if pieces == [None] => Self::Whole,
                    pieces => Self::Text(pieces),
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

    fn assemble(&self, values: &mut impl Iterator<Item = Json>) -> Json {
        match self {
            Self::Literal(value) => value.clone(),
            Self::Whole => values.next().unwrap_or_default(),
            Self::Text(pieces) => {
                let mut text = String::new();
                for piece in pieces {
                    match piece {
                        Some(literal) => text.push_str(literal),
                        None => text.push_str(&values.next().unwrap_or_default().to_text()),
                    }
                }
                text.into()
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
