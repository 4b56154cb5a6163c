//! `${{ … }}`: expressions, and the values that hold them.
//!
//! The host only parses an expression, to find what it mentions, and follows plain paths.
//! Anything more is evaluated in the sandbox.

mod address;
mod error;
mod jinja;
mod nesting;
mod parse;
mod reference;
mod template;
mod vocabulary;

pub use address::Address;
pub use error::SyntaxError;
pub(crate) use jinja::check_jinja;
pub(crate) use parse::{Piece, split};
pub(crate) use reference::is_identifier;
pub use reference::{Reference, Segment};
pub use template::Template;

use crate::Name;

/// What starts an expression.
pub const OPEN: &str = "${{";

/// What word processors turn straight quotes into.
pub(crate) const CURLY_QUOTES: [char; 5] = ['“', '”', '‘', '’', '„'];

/// One parsed expression.
#[derive(Clone, Debug)]
pub struct Expression {
    /// What stood between `${{` and `}}`, trimmed.
    pub source: Name,
    /// The variables it reads.
    pub references: Vec<Reference>,
    /// Whether the expression is its one reference and nothing more, so the host can resolve it.
    pub plain: bool,
    /// Whether it is an `if` with no `else`.
    pub(crate) may_be_absent: bool,
}

impl Expression {
    /// Whether it reads the variable `root`.
    pub fn mentions(&self, root: &str) -> bool {
        self.references
            .iter()
            .any(|reference| &*reference.root == root)
    }
}
