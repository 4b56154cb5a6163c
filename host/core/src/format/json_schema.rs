//! The grammar as a JSON Schema, for editors.

use serde_json::{Map, Value, json};

use super::grammar::{KINDS, WORKFLOW};
use super::naming::target_schema;
use super::{KeySet, MAX_COUNT, Required, ValueForm};
use crate::units::{DURATION_PATTERN, MAX_SECONDS};

const EXPRESSION_PATTERN: &str = r"\$\{\{";

/// A JSON Schema for workflow files. It knows their keys and the sort of value under each; names,
/// expressions and plugins are checked only at load.
///
/// It is written in draft 7, the newest that every common editor reads.
pub fn json_schema() -> Value {
    let mut writer = SchemaWriter::default();
    let mut schema = json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Backstitch workflow",
    });
    merge(&mut schema, writer.record(&WORKFLOW));
    let kinds = KINDS.iter().map(|kind| {
        let mut step =
            json!({"title": format!("A `{}` step", kind.kind()), "required": [kind.kind()]});
        merge(&mut step, writer.record(kind));
        step
    });
    let step = json!({"anyOf": kinds.collect::<Vec<_>>()});
    writer.definitions.insert("step".into(), step);
    schema["definitions"] = writer.definitions.into();
    schema
}

#[derive(Default)]
struct SchemaWriter {
    definitions: Map<String, Value>,
}

impl SchemaWriter {
    /// `key` is what the value stands under, which names its definition.
    fn form(&mut self, form: &ValueForm, key: &str) -> Value {
        match form {
            ValueForm::Any => json!({}),
            ValueForm::Null => json!({"type": "null"}),
            ValueForm::False => json!({"const": false}),
            ValueForm::Flag => json!({"type": "boolean"}),
            ValueForm::Text => json!({"type": "string"}),
            ValueForm::Count(least) => {
                json!({"type": "integer", "minimum": least, "maximum": MAX_COUNT})
            }
            ValueForm::Duration => self.define(
                "duration",
                json!({
                    "type": ["string", "number"],
                    "pattern": DURATION_PATTERN,
                    "minimum": 0,
                    "maximum": MAX_SECONDS,
                    "examples": ["250ms", "10s", "1h30m"],
                }),
            ),
            ValueForm::Expression => json!({"type": "string", "pattern": EXPRESSION_PATTERN}),
            ValueForm::Computed => json!({"pattern": EXPRESSION_PATTERN}),
            ValueForm::Target => self.define("plugin_step", target_schema()),
            ValueForm::Name(naming) => naming.schema(),
            ValueForm::Choice(choices) => json!({"enum": choices}),
            ValueForm::Map => json!({"type": "object"}),
            ValueForm::List(element) => json!({"type": "array", "items": self.form(element, key)}),
            ValueForm::Named(naming, entry) => json!({
                "type": "object",
                "propertyNames": naming.schema(),
                "additionalProperties": self.form(entry, key),
            }),
            ValueForm::KeySet(record) => {
                let schema = self.record(record);
                self.define(key, schema)
            }
            ValueForm::Step => reference("step"),
            ValueForm::Either(forms) => {
                let forms: Vec<_> = forms.iter().map(|form| self.form(form, key)).collect();
                json!({"anyOf": forms})
            }
        }
    }

    fn record(&mut self, record: &KeySet) -> Value {
        let mut schema = json!({"type": "object", "additionalProperties": false});
        for key in record.keys() {
            let mut property = json!({"description": key.doc});
            merge(&mut property, self.form(&key.form, key.name));
            schema["properties"][key.name] = property;
            if let Some(other) = key.beside {
                schema["dependencies"][key.name] = json!([other]);
            }
        }
        let each = |keys: &[&str]| keys.iter().map(|key| json!({"required": [key]})).collect();
        match record.rule {
            Required::None => {}
            Required::AtLeastOne(keys @ [_]) => schema["required"] = json!(keys),
            Required::AtLeastOne(keys) => schema["anyOf"] = each(keys),
            Required::ExactlyOne(keys) => schema["oneOf"] = each(keys),
        }
        schema
    }

    /// A reference to `schema`, which is written out once however often it is used.
    fn define(&mut self, name: &str, schema: Value) -> Value {
        if let Some((known, _)) = self.definitions.iter().find(|(_, known)| **known == schema) {
            return reference(known);
        }
        let clash = self.definitions.insert(name.to_owned(), schema);
        assert!(
            clash.is_none(),
            "the grammar has two different records under `{name}`"
        );
        reference(name)
    }
}

fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/definitions/{name}")})
}

fn merge(into: &mut Value, from: Value) {
    if let (Value::Object(into), Value::Object(from)) = (into, from) {
        into.extend(from);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Json;
    use crate::diagnostic::Problems;
    use crate::document::{Document, Node, SpanTree};

    fn fits_grammar(workflow: &Value) -> bool {
        let mut problems = Problems::default();
        let (workflow, place) = (Json::from(workflow), SpanTree::default());
        super::super::check_workflow(Node::new(&workflow, &place), &mut problems);
        problems.is_empty()
    }

    /// Every value that differs from `value` by one replaced, removed, renamed or added part.
    fn neighbours(value: &Value) -> Vec<Value> {
        let others = json!([
            null, true, false, 0, 1, -1, 2.0, 2.5, 5_000_000_000_u64, "", "text", "index", "1a", "a-b", "a/b",
            "./a", "10s", "1h30", "${{ 1 }}", [], ["text"], [1], {}, {"uses": "a/b"},
        ]);
        let mut found = others.as_array().unwrap().clone();
        let mut edit = |change: &dyn Fn(&mut Value)| {
            let mut changed = value.clone();
            change(&mut changed);
            found.push(changed);
        };
        for (index, item) in value.as_array().into_iter().flatten().enumerate() {
            for other in neighbours(item) {
                edit(&|list| list[index] = other.clone());
            }
        }
        for (key, entry) in value.as_object().into_iter().flatten() {
            edit(&|map| drop(map.as_object_mut().unwrap().remove(key)));
            for name in [
                "other", "", "(a", "a[", "a/", "a#", "a=", "a\n", "when", "source", "collect",
            ] {
                edit(&|map| map[name] = entry.clone());
            }
            for other in neighbours(entry) {
                edit(&|map| map[key] = other.clone());
            }
        }
        found
    }

    #[test]
    fn the_schema_and_the_loader_agree_on_every_small_change_to_a_workflow() {
        let validator = jsonschema::validator_for(&json_schema()).unwrap();
        let text = include_bytes!("../../tests/load/everything.yaml");
        let mut top = Value::from(Document::parse("everything.yaml", text).unwrap().value());
        assert!(validator.is_valid(&top));

        // Taken a step at a time, since the work grows with the square of a workflow's size.
        let steps = std::mem::replace(&mut top["steps"], json!({}));
        let steps = steps.as_object().unwrap().values();
        let parts = steps.map(|step| json!({"steps": {"a": step}})).chain([top]);
        let (mut accepted, mut refused) = (0, 0);
        for workflow in parts.flat_map(|part| neighbours(&part)) {
            let fits = fits_grammar(&workflow);
            assert_eq!(validator.is_valid(&workflow), fits, "{workflow}");
            *if fits { &mut accepted } else { &mut refused } += 1;
        }
        assert!(
            accepted > 1000 && refused > 1000,
            "{accepted} and {refused}"
        );
    }
}
