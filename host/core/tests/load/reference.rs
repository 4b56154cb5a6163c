//! Keeps the language reference true.

use backstitch_core::document::Document;
use backstitch_core::json_schema;
use backstitch_core::load::Catalog;
use serde_json::Value;

use crate::support::draft;

fn reference() -> String {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/workflows.md");
    std::fs::read_to_string(path).unwrap()
}

#[test]
fn every_example_loads_and_fits_the_schema() {
    let reference = reference();
    let blocks = reference.split("```yaml").skip(1);
    let examples: Vec<_> = blocks
        .map(|block| block.split("```").next().unwrap())
        .collect();
    assert!(examples.len() > 10);
    let schema = jsonschema::validator_for(&json_schema()).unwrap();
    for example in &examples {
        let files = [("example.yaml", example), ("checkout.yaml", &examples[0])];
        draft(&files).unwrap().plan(&Catalog::unchecked()).unwrap();
        let document = Document::parse("example.yaml", example.as_bytes()).unwrap();
        assert!(schema.is_valid(&document.value().into()), "{example}");
    }
}

#[test]
fn every_key_is_described() {
    let (reference, schema) = (reference(), json_schema());
    let mut pending = vec![&schema];
    let mut keys = 0;
    while let Some(part) = pending.pop() {
        for (key, property) in part["properties"].as_object().into_iter().flatten() {
            let borrowed = property["description"] == "A JSON Schema keyword." || key == "required";
            let described =
                reference.contains(&format!("`{key}`")) || reference.contains(&format!("{key}: "));
            assert!(borrowed || described, "{key}");
            keys += 1;
        }
        match part {
            Value::Object(entries) => pending.extend(entries.values()),
            Value::Array(items) => pending.extend(items),
            _ => {}
        }
    }
    assert!(keys > 100);
}
