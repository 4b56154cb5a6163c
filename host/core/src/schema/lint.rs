//! Finds the parts of a schema that have no effect. JSON Schema ignores any keyword or format that
//! it does not know.

use serde_json::json;

use crate::Json;
use crate::diagnostic::{Problem, nearest, quoted};
use crate::document::Node;

/// Keywords whose value is a schema, or a list of them.
#[rustfmt::skip]
const NESTING: [&str; 15] = [
    "additionalItems", "additionalProperties", "allOf", "anyOf", "contains", "else", "if", "items",
    "not", "oneOf", "prefixItems", "propertyNames", "then", "unevaluatedItems", "unevaluatedProperties",
];

/// Keywords whose value has a schema under each key.
#[rustfmt::skip]
const NAMING: [&str; 6] = [
    "$defs", "definitions", "dependencies", "dependentSchemas", "patternProperties", "properties",
];

/// The other keywords that hold for any type, and those that only describe.
#[rustfmt::skip]
const GENERAL: [&str; 13] = [
    "$anchor", "$comment", "$id", "$ref", "$schema", "const", "dependentRequired", "deprecated",
    "description", "enum", "examples", "title", "type",
];

/// Keywords that check only values of one type.
#[rustfmt::skip]
const TYPED: [(&str, &[&str]); 4] = [
    ("string", &["format", "maxLength", "minLength", "pattern"]),
    ("number", &["exclusiveMaximum", "exclusiveMinimum", "maximum", "minimum", "multipleOf"]),
    ("array", &["contains", "items", "maxContains", "maxItems", "minContains", "minItems", "prefixItems", "uniqueItems"]),
    ("object", &["additionalProperties", "maxProperties", "minProperties", "properties", "required"]),
];

/// Keywords that do nothing without another beside them.
#[rustfmt::skip]
const PAIRED: [(&str, &str); 4] = [
    ("then", "if"), ("else", "if"), ("minContains", "contains"), ("maxContains", "contains"),
];

#[rustfmt::skip]
const FORMATS: [&str; 10] = [
    "date", "date-time", "duration", "email", "hostname", "ipv4", "ipv6", "time", "uri", "uuid",
];

/// A warning for each part of the schema at `root` that has no effect.
pub(crate) fn unenforced(root: Node<'_>, is_input: bool) -> Vec<Problem> {
    let (mut found, mut pending) = (Vec::new(), vec![(root, true)]);
    while let Some((schema, is_root)) = pending.pop() {
        for (keyword, node) in schema.entries() {
            let is_ours = match &**keyword {
                "sensitive" => is_input && matches!(node.value(), Json::Bool(_)),
                "default" | "transform" => is_input && is_root,
                _ => keyword.starts_with("x-"),
            };
            let violation =
                why_unenforced(keyword, schema.value(), root.value()).filter(|_| !is_ours);
            found.extend(violation.map(|(message, help)| {
                Problem::new(node.key_span(), message)
                    .maybe_help(help)
                    .warning()
            }));
            if NESTING.contains(&&**keyword) {
                pending.extend(node.one_or_many().map(|inner| (inner, false)));
            } else if NAMING.contains(&&**keyword) {
                pending.extend(node.entries().map(|(_, inner)| (inner, false)));
            }
        }
    }
    found
}

/// The message and the help, if `keyword` has no effect in `schema`.
fn why_unenforced(keyword: &str, schema: &Json, root: &Json) -> Option<(String, Option<String>)> {
    let not_enforced = |why: &str, help: Option<String>| {
        Some((format!("{} is not enforced: {why}", quoted(keyword)), help))
    };
    let typed = TYPED.iter().flat_map(|(_, keywords)| *keywords);
    let mut known = (NESTING.iter().chain(&NAMING).chain(&GENERAL).chain(typed)).copied();
    let value = schema.get(keyword)?;
    match keyword {
        "writeOnly" => not_enforced(
            "it hides nothing",
            Some("write `sensitive: true` in an input to keep a value from being displayed".into()),
        ),
        "sensitive" => not_enforced(
            "it must be `true` or `false`, in the schema of an input",
            None,
        ),
        "default" | "transform" => not_enforced(
            "it works only at the top of an input",
            Some("use `| default(…)` or a filter where the value is read".into()),
        ),
        "additionalItems" if schema.get("items").and_then(Json::as_list).is_none() => not_enforced(
            "it is from an older draft",
            Some("write `items` beside `prefixItems`".into()),
        ),
        "contentEncoding" | "contentMediaType" | "contentSchema" | "readOnly" => not_enforced(
            "it only describes the value",
            Some("check it with `pattern`, or in a step".into()),
        ),
        _ if !known.clone().any(|it| it == keyword) => {
            let meant = nearest(keyword, (&mut known).chain(["sensitive"]));
            let help = meant.map(|meant| format!("did you mean `{meant}`?"));
            not_enforced("there is no such keyword", help)
        }
        _ if let Some(kind) = other_type_of(keyword, schema) => {
            not_enforced(&format!("it checks only the type `{kind}`"), None)
        }
        "format" if let Some(name) = value.as_str().filter(|it| !is_checked(it, root)) => {
            let help = match nearest(name, FORMATS.into_iter()) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => format!("use `pattern`, or one of: {}", FORMATS.join(", ")),
            };
            Some((
                format!("the format {} is not enforced", quoted(name)),
                Some(help),
            ))
        }
        _ => {
            let (_, other) = PAIRED.iter().find(|(it, _)| *it == keyword)?;
            not_enforced(&format!("there is no `{other}` beside it"), None)
                .filter(|_| schema.get(other).is_none())
        }
    }
}

/// The type that `keyword` checks, if `schema` does not allow it.
fn other_type_of(keyword: &str, schema: &Json) -> Option<&'static str> {
    let (checked, _) = TYPED
        .iter()
        .find(|(_, keywords)| keywords.contains(&keyword))?;
    let types = schema.get("type")?;
    let types = types.as_list().unwrap_or(std::slice::from_ref(types));
    let is_checked = |name: &str| name == *checked || (name, *checked) == ("integer", "number");
    (!types.iter().filter_map(Json::as_str).any(is_checked)).then_some(checked)
}

/// Asks the validator, whose formats depend on the schema's draft.
fn is_checked(format: &str, root: &Json) -> bool {
    let mut probe = json!({"format": format});
    if let Some(draft) = root.get("$schema") {
        probe["$schema"] = draft.into();
    }
    let options = jsonschema::options()
        .offline()
        .should_validate_formats(true);
    options
        .should_ignore_unknown_formats(false)
        .build(&probe)
        .is_ok()
}
