//! The standard plugins' committed components, called as the engine calls them.
#![cfg(unix)]

mod append;
mod csv_read;
mod csv_write;
mod file;
mod harness;
mod http;
mod jsonl;
mod nginx;
mod overlap;
mod random_trees;
mod real_data;
mod values;

use harness::{PLUGINS, World, plugin};
use serde_json::json;

#[test]
fn every_step_has_a_description_and_a_strict_schema() {
    let mut undoable = Vec::new();
    for name in PLUGINS {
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
            if step.can_undo {
                undoable.push(format!("{name}/{}", step.name));
            }
        }
    }
    assert_eq!(
        undoable.join(" "),
        "file/write file/append file/copy file/move file/remove file/mkdir file/touch file/link \
         http/download csv/write jsonl/write"
    );
}

#[test]
fn the_steps_that_only_read_say_so() {
    let mut marks = json!({});
    for name in PLUGINS {
        for step in plugin(name).steps() {
            let schema = step.args_schema.as_deref().unwrap();
            let schema: serde_json::Value = serde_json::from_str(schema).unwrap();
            if let Some(mark) = schema.get("x-read-only") {
                marks[format!("{name}/{}", step.name)] = mark.clone();
            }
        }
    }
    let unless_saved = json!({"unless": ["save_to"]});
    assert_eq!(
        marks,
        json!({
            "file/read": true, "file/stat": true, "file/list": true, "file/glob": true,
            "csv/read": true, "jsonl/read": true, "http/get": unless_saved, "http/head": unless_saved,
        })
    );
}

#[test]
fn urls_and_paths_are_marked() {
    let mut removed = json!({});
    for name in PLUGINS {
        for step in plugin(name).steps() {
            let schema = step.args_schema.as_deref().unwrap();
            let schema: serde_json::Value = serde_json::from_str(schema).unwrap();
            for (key, property) in schema["properties"].as_object().unwrap() {
                let place = format!("{name}/{} {key}", step.name);
                let kind = match &**key {
                    "url" => Some("url"),
                    "path" | "pattern" | "from" | "to" | "target" | "save_to" | "body_file" => {
                        Some("path")
                    }
                    _ => None,
                };
                assert_eq!(property["x-address"].as_str(), kind, "{place}");
                if let Some(mark) = property.get("x-removes") {
                    removed[place] = mark.clone();
                }
            }
        }
    }
    assert_eq!(
        removed,
        json!({
            "file/move from": true, "file/move to": true, "file/remove path": true,
            "http/delete url": true, "http/request url": {"method": "DELETE"},
        })
    );
}

/// A compensation that failed on the same arguments would leave the run stuck.
#[test]
fn a_step_that_refused_its_arguments_has_nothing_to_compensate() {
    let world = World::new();
    // The first does not deserialize for any step. The others do for some, and are refused later.
    let cases = [
        json!({"path": 1}),
        json!({"path": "/data/new/a"}),
        json!({"path": "/data/new/a", "rows": [{}, 2], "row": 3}),
        json!({"path": "/data/new/a", "content": "!", "format": "base64"}),
        json!({"url": "nowhere"}),
    ];
    for name in PLUGINS {
        for info in plugin(name).steps().iter().filter(|it| it.can_compensate) {
            let uses = format!("{name}/{}", info.name);
            for (index, args) in cases.iter().enumerate() {
                let (before, step) = (world.tree(), world.step(&uses, args.clone()));
                let outcome = step.run().map_err(|failure| failure.code);
                if outcome == Err("invalid_arguments".into()) {
                    assert_eq!(step.compensate(), Ok(()), "{uses} {args}");
                    assert_eq!(world.tree(), before, "{uses} {args}");
                } else {
                    assert_ne!(index, 0, "{uses} {args}: {outcome:?}");
                    step.undo().unwrap();
                }
            }
        }
    }
}
