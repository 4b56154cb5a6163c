//! What a run is pinned to, so that it resumes after its files have changed or gone.

use std::io;
use std::sync::Arc;

use backstitch_core::document::JsonFiles;
use backstitch_core::load::{Catalog, Draft, Plugin, PluginSource, StepInfo};
use backstitch_core::{Diagnostics, Json, Name};
use backstitch_store::{Blob, Pin};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Code, LoadedWorkflow};
use crate::native;

/// Goes up when the loader would make another plan of the same files, or refuse them. A pin is loaded
/// as its version was, so that a stored run is never refused by a check that came later.
const VERSION: u32 = 2;

/// The standard steps that only read, with the arguments that make them write. In pins of version 1
/// they did not say so themselves.
const STANDARD_READERS: [(&str, &[&str], &str); 4] = [
    ("file", &["read", "stat", "list", "glob"], "true"),
    ("csv", &["read"], "true"),
    ("jsonl", &["read"], "true"),
    ("http", &["get", "head"], r#"{"unless": ["save_to"]}"#),
];

/// All that a plan is made from. It is part of the store's format.
#[derive(Serialize, Deserialize)]
pub(crate) struct PinDocument {
    #[serde(default = "first_version")]
    version: u32,
    pub entry: String,
    /// The text of each file, by name.
    pub files: IndexMap<String, String>,
    /// By id.
    pub plugins: IndexMap<Name, PinnedPlugin>,
}

fn first_version() -> u32 {
    1
}

/// A plugin, with what it said of itself. It is not asked again, in case it would now say otherwise.
#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct PinnedPlugin {
    /// `None` for a native plugin.
    digest: Option<Name>,
    steps: Vec<PinnedStep>,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct PinnedStep {
    name: String,
    can_compensate: bool,
    can_undo: bool,
    args_schema: Option<String>,
}

impl PinnedPlugin {
    pub fn native(steps: &IndexMap<String, native::Step>) -> Self {
        let steps = steps.iter().map(|(name, step)| PinnedStep {
            name: name.clone(),
            can_compensate: step.compensate.is_some(),
            can_undo: step.undo.is_some(),
            args_schema: (step.is_read_only).then(|| r#"{"x-read-only":true}"#.into()),
        });
        Self {
            digest: None,
            steps: steps.collect(),
        }
    }

    pub fn component(plugin: &backstitch_sandbox::Plugin) -> Self {
        let steps = plugin.steps().iter().map(|step| PinnedStep {
            name: step.name.clone(),
            can_compensate: step.can_compensate,
            can_undo: step.can_undo,
            args_schema: step.args_schema.clone(),
        });
        Self {
            digest: Some(plugin.digest().into()),
            steps: steps.collect(),
        }
    }
}

impl PinDocument {
    pub fn of(draft: &Draft) -> Self {
        let files = draft
            .sources()
            .map(|(name, text)| (name.into(), text.into()))
            .collect();
        Self {
            version: VERSION,
            entry: draft.entry().into(),
            files,
            plugins: IndexMap::new(),
        }
    }

    /// Whether the plugin is one that ships in the binary, and so changes from release to release.
    fn is_standard(&self, plugin: &Plugin) -> bool {
        let pinned = self.plugins.get(&plugin.id);
        matches!(plugin.source, PluginSource::Undeclared)
            && pinned.is_some_and(|it| it.digest.is_some())
    }

    fn schema_of(&self, draft: &Draft, id: &Name, step: &PinnedStep) -> Option<Json> {
        let schema = Json::parse(step.args_schema.as_deref()?).ok()?;
        if self.version > 1 {
            return Some(schema);
        }
        let plugin = draft.plugins().iter().find(|plugin| plugin.id == *id);
        let name = plugin.filter(|it| self.is_standard(it)).map(|it| &*it.name);
        let reader = (STANDARD_READERS.iter())
            .find(|(plugin, steps, _)| Some(*plugin) == name && steps.contains(&&*step.name));
        Some(match reader {
            Some((.., when)) => schema.with([("x-read-only", Json::parse(when).ok()?)]),
            None => schema,
        })
    }

    /// `unloadable` says why each plugin that is missing from the document could not be loaded.
    pub fn plan(
        &self,
        draft: &Draft,
        unloadable: Vec<(Name, String)>,
    ) -> Result<LoadedWorkflow, Diagnostics> {
        let mut catalog = Catalog::default();
        for (id, why) in unloadable {
            catalog.insert(id, Err(why));
        }
        for (id, plugin) in &self.plugins {
            let steps = plugin.steps.iter().map(|step| StepInfo {
                can_compensate: step.can_compensate,
                can_undo: step.can_undo,
                args_schema: self.schema_of(draft, id, step),
                ..StepInfo::new(&step.name)
            });
            catalog.insert(id.clone(), Ok(steps.collect()));
        }
        let (plan, warnings) = draft.plan_with_warnings(&catalog)?;
        let bytes = serde_json::to_vec(self).expect("its keys are strings");
        Ok(LoadedWorkflow {
            plan,
            warnings,
            declared: draft.plugins().to_vec(),
            document: Blob {
                digest: digest_of(&bytes),
                bytes: bytes.into(),
            },
            digests: self
                .plugins
                .iter()
                .filter_map(|(id, plugin)| Some((id.clone(), plugin.digest.clone()?)))
                .collect(),
            code: Default::default(),
        })
    }
}

impl LoadedWorkflow {
    /// Loads a stored document as the release that wrote it did. The error says why it does not load.
    pub fn from_stored(stored: Blob) -> Result<Self, String> {
        let document: PinDocument =
            serde_json::from_slice(&stored.bytes).map_err(|error| error.to_string())?;
        let read = |name: &str| match document.files.get(name) {
            Some(text) => Ok(text.clone().into_bytes()),
            None => Err(io::ErrorKind::NotFound.into()),
        };
        let json_files = match document.version {
            1 => JsonFiles::AsYaml,
            _ => JsonFiles::Lenient,
        };
        let loaded = Draft::parse_with(&document.entry, json_files, read)
            .and_then(|draft| document.plan(&draft, Vec::new()))
            .map_err(|diagnostics| diagnostics.to_string())?;
        Ok(Self {
            document: stored,
            ..loaded
        })
    }

    /// Whether both were loaded from the same files and plugins, even if by different releases.
    pub fn has_same_source(&self, other: &Self) -> bool {
        if self.document.digest == other.document.digest {
            return true;
        }
        let read = |it: &Self| serde_json::from_slice::<PinDocument>(&it.document.bytes).ok();
        read(self).zip(read(other)).is_some_and(|(ours, theirs)| {
            let is_same = |plugin: &Plugin| {
                (ours.is_standard(plugin) && theirs.is_standard(plugin))
                    || ours.plugins.get(&plugin.id) == theirs.plugins.get(&plugin.id)
            };
            (&ours.entry, &ours.files) == (&theirs.entry, &theirs.files)
                && self.declared.iter().all(is_same)
        })
    }
}

pub(crate) fn digest_of(bytes: &[u8]) -> Name {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes))).into()
}

impl Code {
    /// Takes each component with its id and bytes.
    pub(crate) fn new(
        document: &Blob,
        components: Vec<(Name, backstitch_sandbox::Plugin, Arc<[u8]>)>,
    ) -> Self {
        let plugins = components.iter().map(|(_, component, bytes)| Blob {
            digest: component.digest().into(),
            bytes: bytes.clone(),
        });
        Self {
            pin: Pin {
                document: document.clone(),
                plugins: plugins.collect(),
            }
            .into(),
            components: components
                .into_iter()
                .map(|(id, component, _)| (id, component))
                .collect(),
        }
    }
}
