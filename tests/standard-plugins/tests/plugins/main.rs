//! The standard plugins' committed components, called as the engine calls them.
#![cfg(unix)]

mod append;
mod csv_read;
mod csv_write;
mod file;
mod harness;
mod http;
mod jsonl;
mod random_trees;

use harness::plugin;

#[test]
fn every_step_has_a_description_and_a_strict_schema() {
    let mut undoable = Vec::new();
    for name in ["file", "http", "csv", "jsonl"] {
        for step in plugin(name).steps() {
            let schema = step.args_schema.as_deref().unwrap();
            let schema: serde_json::Value = serde_json::from_str(schema).unwrap();
            assert!(step.description.ends_with('.'), "{name}/{}", step.name);
            assert_eq!(schema["additionalProperties"], false, "{schema}");
            for (key, property) in schema["properties"].as_object().unwrap() {
                assert!(property["description"].is_string(), "{name}: {key}");
            }
            // A step that can undo but not compensate leaves a run stuck when it times out.
            assert_eq!(step.can_undo, step.can_compensate, "{name}/{}", step.name);
            undoable.extend(step.can_undo.then(|| format!("{name}/{}", step.name)));
        }
    }
    assert_eq!(
        undoable.join(" "),
        "file/write file/append file/copy file/move file/remove file/mkdir file/touch file/link \
         http/download csv/write jsonl/write"
    );
}
