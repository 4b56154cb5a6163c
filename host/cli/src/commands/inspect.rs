use std::path::PathBuf;

use anyhow::Result;
use backstitch::{PluginInfo, StepInfo};
use clap::Args;
use indicatif::HumanBytes;
use serde_json::Value;

use crate::exit::Exit;
use crate::flags::Global;
use crate::output::{escape, print, print_json, table};
use crate::session::Session;

/// Show a plugin's steps, schemas, capabilities, imports and digest
#[derive(Args)]
#[command(
    after_help = "Examples:\n  backstitch inspect ./shop.wasm\n  backstitch inspect http --json"
)]
pub struct Inspect {
    /// A component, or a standard plugin: file, http, csv or jsonl
    plugin: PathBuf,
    /// Print JSON, with each step's whole schema
    #[arg(long)]
    json: bool,
}

impl Inspect {
    pub async fn run(self, global: &Global) -> Result<Exit> {
        let plugin = Session::without_store(global)
            .await?
            .engine
            .inspect(&self.plugin)
            .await?;
        if self.json {
            print_json(&plugin)
        } else {
            print(describe(&plugin).join("\n"))
        }?;
        Ok(Exit::Done)
    }
}

fn describe(plugin: &PluginInfo) -> Vec<String> {
    let mut lines = vec![
        format!("digest  {}", plugin.digest),
        format!("size    {}", HumanBytes(plugin.size)),
    ];
    lines.extend(plugin.steps.iter().flat_map(describe_step));
    lines.extend([String::new(), "imports".into()]);
    lines.extend(
        plugin
            .imports
            .iter()
            .map(|import| format!("  {}", escape(import))),
    );
    lines
}

fn describe_step(step: &StepInfo) -> Vec<String> {
    let can = [(step.can_compensate, "compensate"), (step.can_undo, "undo")];
    let can: Vec<_> = can
        .into_iter()
        .filter_map(|(can, what)| can.then_some(what))
        .collect();
    let can = if can.is_empty() {
        String::new()
    } else {
        format!("  (can {})", can.join(" and "))
    };
    let mut lines = vec![String::new(), format!("{}{can}", escape(&step.name))];
    lines.extend(
        step.description
            .lines()
            .map(|line| format!("  {}", escape(line))),
    );

    let schema = step.args_schema.as_ref().unwrap_or(&Value::Null);
    let is_required = |name: &str| {
        schema["required"]
            .as_array()
            .is_some_and(|required| required.iter().any(|it| it == name))
    };
    let rows = schema["properties"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, argument)| {
            let types = argument["type"]
                .as_array()
                .map_or(std::slice::from_ref(&argument["type"]), Vec::as_slice);
            let types: Vec<_> = types
                .iter()
                .filter_map(Value::as_str)
                .filter(|name| *name != "null")
                .collect();
            let description = argument["description"]
                .as_str()
                .unwrap_or_default()
                .replace('\n', " ");
            [
                format!("    {name}{}", if is_required(name) { "" } else { "?" }),
                types.join(" or "),
                description,
            ]
            .map(|cell| escape(&cell))
        });
    lines.extend(table(&rows.collect::<Vec<_>>()));
    lines
}
