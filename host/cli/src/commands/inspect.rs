use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;
use backstitch_bundle::{Bundle, Needs};
use backstitch_runtime::{PluginInfo, StepInfo};
use backstitch_sandbox::GrantKind;
use clap::Args;
use indicatif::HumanBytes;
use serde_json::{Value, json};

use crate::exit::Exit;
use crate::flags::{GlobalFlags, TrustFlags};
use crate::output::{escape, print, print_json, shell_word, table};
use crate::session::Session;

/// Show a plugin's steps, schemas, capabilities, imports and digest, or what a bundle holds and needs
#[derive(Args)]
#[command(
    after_help = "Examples:\n  backstitch inspect ./shop.wasm\n  backstitch inspect http --json\n  backstitch inspect checkout.stitch"
)]
pub struct InspectCommand {
    /// A component, a standard plugin (file, http, csv or jsonl), a bundle or oci://…
    plugin: PathBuf,
    /// Print JSON, with each step's whole schema
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    trust: TrustFlags,
}

impl InspectCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let runtime = Session::without_store(global, self.trust.settings())
            .await?
            .runtime;
        let (json, lines) = if backstitch_bundle::source::is_bundle(&self.plugin) {
            let bundle = runtime.loader().open_bundle(&self.plugin).await?;
            let plugins = runtime.loader().inspect_bundle(&bundle).await?;
            (
                bundle_json(&bundle, &plugins),
                describe_bundle(&bundle, &plugins),
            )
        } else {
            let plugin = runtime.loader().inspect(&self.plugin).await?;
            (json!(plugin), describe(&plugin))
        };
        if self.json {
            print_json(&json)
        } else {
            print(lines.join("\n"))
        }?;
        Ok(Exit::Done)
    }
}

/// The manifest, with more about each plugin than its digest.
fn bundle_json(bundle: &Bundle, plugins: &BTreeMap<String, PluginInfo>) -> Value {
    let mut json = json!(bundle.manifest());
    json["plugins"] = json!(plugins);
    json["digest"] = json!(bundle.digest());
    json["size"] = json!(bundle.as_bytes().len());
    json["claimed_signer"] = json!(bundle.claimed_signer());
    json
}

fn describe_bundle(bundle: &Bundle, plugins: &BTreeMap<String, PluginInfo>) -> Vec<String> {
    let manifest = bundle.manifest();
    let signer = bundle.claimed_signer();
    let mut lines = vec![
        format!("bundle  {} {}", manifest.name, manifest.version),
        format!("digest  {}", bundle.digest()),
        format!("size    {}", HumanBytes(bundle.as_bytes().len() as u64)),
        format!(
            "signed  {}",
            signer.map_or("no".into(), |id| format!(
                "claims the key {id} (checked only with --trust)"
            ))
        ),
    ];
    let mut section = |title: &str, body: Vec<String>| {
        if !body.is_empty() {
            lines.extend([String::new(), title.into()]);
            lines.extend(body.iter().map(|line| format!("  {line}")));
        }
    };
    let file = |name: &String| {
        if manifest.workflow.as_ref() == Some(name) {
            format!("{name}  (runs)")
        } else {
            name.clone()
        }
    };
    let plugin = |(name, plugin): (&String, &PluginInfo)| {
        let steps = Vec::from_iter(plugin.steps.iter().map(|step| &*step.name));
        format!(
            "{name}  ({})  {}",
            HumanBytes(plugin.size),
            steps.join(", ")
        )
    };
    section(
        "description",
        manifest
            .description
            .iter()
            .flat_map(|text| text.lines())
            .map(Into::into)
            .collect(),
    );
    section("workflows", manifest.files.keys().map(file).collect());
    section("plugins", plugins.iter().map(plugin).collect());
    if manifest.workflow.is_some() {
        section("needs", describe_needs(&manifest.grants));
    }
    lines.iter().map(|line| escape(line)).collect()
}

/// As flags, ready to be pasted.
fn describe_needs(needs: &Needs) -> Vec<String> {
    let mut lines = Vec::new();
    for (key, entries) in backstitch_bundle::needs_by_kind(needs) {
        for need in entries {
            lines.push(match GrantKind::from_key(key) {
                Ok(kind) => format!("{} {}", kind.flag(), shell_word(&kind.flag_value(need))),
                Err(unknown) => format!("{}: {unknown}", shell_word(need)),
            });
        }
    }
    if !needs.unstated.is_empty() {
        let plugins = Vec::from_iter(needs.unstated.iter().cloned()).join(", ");
        let amount = if lines.is_empty() { "some" } else { "more" };
        lines.push(format!("perhaps {amount}, since the workflow does not say all that these plugins reach: {plugins}"));
    }
    if lines.is_empty() {
        lines.push("nothing".into());
    }
    lines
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
