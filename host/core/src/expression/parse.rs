//! Finds the expressions in a string and what each one mentions.

use super::Expression;

/// A string whose expressions cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct SyntaxError {
    /// What is wrong.
    pub message: String,
}

/// A run of text, or one expression.
pub(crate) enum Piece {
    Text(String),
    Expression(Expression),
}

/// Splits a string at its `${{ }}`. No piece of text is empty.
pub(crate) fn split(_text: &str) -> Result<Vec<Piece>, SyntaxError> {
    todo!()
}
