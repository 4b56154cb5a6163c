//! The error for an expression that does not parse.

/// A string whose expressions cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct SyntaxError {
    /// What is wrong.
    pub message: String,
    /// How to put it right.
    pub help: Option<String>,
    /// The part of the string that is wrong.
    pub near: String,
}

impl SyntaxError {
    pub(super) fn new(message: impl Into<String>, help: Option<&str>, near: &str) -> Self {
        Self {
            message: message.into(),
            help: help.map(str::to_owned),
            near: near.to_owned(),
        }
    }
}
