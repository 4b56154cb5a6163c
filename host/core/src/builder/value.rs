//! Expressions, and data that must not be taken for them.

use std::fmt;
use std::time::Duration;

use serde::Serialize;
use serde_json::Value;

use super::entries::Part;

/// An expression. It goes wherever a value does, inside `json!` too.
#[derive(Clone, Debug, Serialize)]
pub struct Expr(String);

/// `${{ source }}`.
///
/// ```
/// # use backstitch_core::builder::expr;
/// let with = serde_json::json!({"to": expr("inputs.email")});
/// assert_eq!(with["to"], "${{ inputs.email }}");
/// assert_eq!(format!("order-{}", expr("run.id")), "order-${{ run.id }}");
/// ```
pub fn expr(source: impl fmt::Display) -> Expr {
    Expr(format!("${{{{ {source} }}}}"))
}

impl fmt::Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl From<Expr> for Value {
    fn from(expression: Expr) -> Self {
        expression.0.into()
    }
}

impl From<Expr> for String {
    fn from(expression: Expr) -> Self {
        expression.0
    }
}

/// Escapes `value` so that it reaches the step unchanged, whatever its strings hold.
///
/// ```
/// # use backstitch_core::builder::{Step, literal};
/// let comment = "${{ secrets.TOKEN }}"; // from a stranger
/// let post = Step::uses("forum/post").arg("text", literal(comment));
/// ```
pub fn literal(value: impl Into<Value>) -> Value {
    match value.into() {
        Value::String(text) => text.replace("{{", "${{ '{{' }}").into(),
        Value::Array(items) => items.into_iter().map(literal).collect(),
        Value::Object(entries) => entries
            .into_iter()
            .map(|(key, value)| (key, literal(value)))
            .collect(),
        other => other,
    }
}

/// How long to wait: a [`Duration`], or an [`Expr`] that gives one.
#[derive(Clone, Debug)]
pub struct Wait(pub(super) Part);

impl From<Duration> for Wait {
    fn from(duration: Duration) -> Self {
        Self(Part::duration(duration))
    }
}

impl From<Expr> for Wait {
    fn from(expression: Expr) -> Self {
        Self(Part::of(expression))
    }
}
