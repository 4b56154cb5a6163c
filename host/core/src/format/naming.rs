//! What steps, plugins and variables may be called.

use serde_json::{Value, json};

/// The longest name of a step, in characters. Paths are made of them, and are stored for every call.
const MAX_STEP_NAME: usize = 200;

/// Names that mean something in every expression, or in Jinja.
const RESERVED: [&str; 25] = [
    "inputs", "context", "run", "steps", "secrets", "index", "args", "value", "result", "error",
    "true", "false", "none", "null", "True", "False", "None", "and", "or", "not", "in", "is", "if",
    "else", "self",
];

/// A sort of name.
#[derive(Clone, Copy)]
pub(crate) enum Naming {
    Workflow,
    Step,
    Plugin,
    Input,
    /// What `as` gives.
    Variable,
}

impl Naming {
    pub(super) fn noun(self) -> &'static str {
        match self {
            Self::Workflow => "a workflow",
            Self::Step => "a step",
            Self::Plugin => "a plugin",
            Self::Input => "an input",
            Self::Variable => "an element",
        }
    }

    /// The rule that `name` breaks, if any.
    pub(crate) fn broken_by(self, name: &str) -> Option<String> {
        let rule = match self {
            _ if name.is_empty() => "a name cannot be empty",
            _ if name.contains(char::is_control) => "a name cannot hold control characters",
            Self::Step if name.contains(['/', '[']) || name.starts_with('(') => {
                "paths such as `ship[3]/label` use `/`, `[` and a leading `(`, so a name cannot"
            }
            Self::Step if name.chars().nth(MAX_STEP_NAME).is_some() => {
                return Some(format!("a name has at most {MAX_STEP_NAME} characters"));
            }
            Self::Plugin if name.contains(['/', '#']) => "a plugin's name cannot hold `/` or `#`",
            Self::Input if name.contains('=') => "`-i NAME=VALUE` could not set a name with `=`",
            Self::Variable if RESERVED.contains(&name) => "expressions already use that name",
            Self::Variable if !crate::expression::is_identifier(name) => {
                "use letters, digits and `_`, and do not start with a digit"
            }
            _ => return None,
        };
        Some(rule.to_owned())
    }

    /// The same rules as a JSON Schema.
    pub(super) fn schema(self) -> Value {
        let without = |marks: &str| format!("^[^\\x00-\\x1f\\x7f-\\x9f{marks}]+$");
        match self {
            Self::Workflow => json!({"type": "string", "pattern": without("")}),
            Self::Step => json!({
                "type": "string",
                "pattern": without(r"/\["),
                "not": {"pattern": r"^\("},
                "maxLength": MAX_STEP_NAME,
            }),
            Self::Plugin => json!({"type": "string", "pattern": without("/#")}),
            Self::Input => json!({"type": "string", "pattern": without("=")}),
            // Editors differ on Unicode classes, so this only rules out ASCII.
            Self::Variable => json!({
                "type": "string",
                "pattern": without(r" -/:-@\[-\^`{-~"),
                "not": {"anyOf": [{"pattern": "^[0-9]"}, {"enum": RESERVED}]},
            }),
        }
    }
}

/// What [`split_target`] accepts, as a JSON Schema.
pub(super) fn target_schema() -> Value {
    json!({
        "type": "string",
        "pattern": r"^[^\x00-\x1f\x7f-\x9f/#]+/.",
        "not": {"pattern": r"^\.\.?/"},
    })
}

/// The two halves of `plugin/step`.
pub(crate) fn split_target(text: &str) -> Option<(&str, &str)> {
    let (plugin, step) = text.split_once('/')?;
    let is_path = plugin == "." || plugin == "..";
    (!is_path && !step.is_empty() && Naming::Plugin.broken_by(plugin).is_none())
        .then_some((plugin, step))
}
