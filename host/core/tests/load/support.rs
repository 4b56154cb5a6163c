//! Loads workflows from memory against a small catalog.

use std::io;
use std::sync::Arc;

use backstitch_core::load::{Catalog, Draft, PluginSource, StepInfo};
use backstitch_core::plan::{Plan, Step};
use backstitch_core::{Diagnostics, Json};

pub fn json(text: &str) -> Json {
    Json::parse(text).unwrap()
}

/// The first file is the entry.
pub fn draft<T: AsRef<[u8]>>(files: &[(&str, T)]) -> Result<Draft, Diagnostics> {
    Draft::parse(files[0].0, |name| {
        let file = files.iter().find(|(known, _)| *known == name);
        file.map(|(_, text)| text.as_ref().to_vec())
            .ok_or(io::ErrorKind::NotFound.into())
    })
}

/// Any declared plugin, `http` and `shop` offer the same steps. `broken.wasm` does not load.
pub fn catalog(draft: &Draft) -> Catalog {
    let reserve = StepInfo {
        can_undo: true,
        can_compensate: true,
        args_schema: Some(json(
            r#"{"type": "object", "required": ["sku"], "additionalProperties": false,
                "properties": {"sku": {"type": "string", "minLength": 2},
                               "quantity": {"type": "integer", "minimum": 1},
                               "tags": {"type": "array", "items": {"enum": ["gift", "rush"]}}},
                "if": {"properties": {"quantity": {"const": 1}}}, "else": {"required": ["tags"]}}"#,
        )),
        ..StepInfo::new("reserve")
    };
    let list = StepInfo {
        args_schema: Some(json(
            r#"{"required": ["table", "cursor", "limit"], "properties": {"limit": {"type": "integer"}}}"#,
        )),
        ..StepInfo::new("list")
    };
    let mut steps = vec![reserve, list];
    steps.extend(["get", "post", "delete", "charge", "note", "transaction"].map(StepInfo::new));

    let mut catalog = Catalog::default();
    for plugin in draft.plugins() {
        match &plugin.source {
            PluginSource::Undeclared if !matches!(&*plugin.name, "http" | "shop") => {}
            PluginSource::Path(path) if &**path == "broken.wasm" => {
                let why = "it is a core module, not a component";
                catalog.insert(plugin.id.clone(), Err(why.into()));
            }
            _ => catalog.insert(plugin.id.clone(), Ok(steps.clone())),
        }
    }
    catalog
}

pub fn load_files<T: AsRef<[u8]>>(files: &[(&str, T)]) -> Result<Arc<Plan>, Diagnostics> {
    let draft = draft(files)?;
    draft.plan(&catalog(&draft))
}

pub fn load(text: &str) -> Result<Arc<Plan>, Diagnostics> {
    load_files(&[("main.yaml", text)])
}

/// The message of the one problem that a workflow has.
#[track_caller]
pub fn only_problem<T>(outcome: Result<T, Diagnostics>) -> String {
    let Err(diagnostics) = outcome else {
        panic!("it was accepted");
    };
    assert_eq!(diagnostics.reported().len(), 1, "{diagnostics}");
    diagnostics.reported()[0].message.clone()
}

/// Compares `text` with its copy in `golden`. `INSTA_UPDATE=always` rewrites the copy.
pub fn assert_golden(name: &str, text: &str) {
    let mut settings = insta::Settings::clone_current();
    settings.set_snapshot_path("golden");
    settings.set_prepend_module_to_snapshot(false);
    settings.set_omit_expression(true);
    settings.bind(|| insta::assert_snapshot!(name, text));
}

pub fn step<'a>(plan: &'a Plan, name: &str) -> &'a Step {
    &plan.body.steps[plan.body.positions[name]]
}

pub fn needs(step: &Step) -> Vec<&str> {
    step.needs.iter().map(|name| &**name).collect()
}
