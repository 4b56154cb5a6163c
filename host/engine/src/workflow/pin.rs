//! What a run is pinned to, so that it resumes after its files have changed or gone.

use std::io;
use std::sync::Arc;

use backstitch_core::load::{Catalog, Draft, StepInfo};
use backstitch_core::{Diagnostics, Json, Name};
use backstitch_store::{Blob, Pin};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Code, Loaded, Workflow};
use crate::{Engine, Error, blocking, locked, native};

/// All that a plan is made from. It is part of the store's format.
#[derive(Serialize, Deserialize)]
pub(super) struct Document {
    pub entry: String,
    /// The text of each file, by name.
    pub files: IndexMap<String, String>,
    /// By id.
    pub plugins: IndexMap<Name, Pinned>,
}

/// A plugin, with what it said of itself. It is not asked again, in case it would now say otherwise.
#[derive(Serialize, Deserialize)]
pub(super) struct Pinned {
    /// `None` for a native plugin.
    digest: Option<Name>,
    steps: Vec<PinnedStep>,
}

#[derive(Serialize, Deserialize)]
struct PinnedStep {
    name: String,
    can_compensate: bool,
    can_undo: bool,
    args_schema: Option<String>,
}

impl Pinned {
    pub fn native(steps: &IndexMap<String, native::Step>) -> Self {
        let steps = steps.iter().map(|(name, step)| PinnedStep {
            name: name.clone(),
            can_compensate: step.compensate.is_some(),
            can_undo: step.undo.is_some(),
            args_schema: None,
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

impl Document {
    pub fn of(draft: &Draft) -> Self {
        let files = draft
            .sources()
            .map(|(name, text)| (name.into(), text.into()))
            .collect();
        Self {
            entry: draft.entry().into(),
            files,
            plugins: IndexMap::new(),
        }
    }

    /// `faults` says why each plugin that is missing from the document could not be loaded.
    pub fn plan(&self, draft: &Draft, faults: Vec<(Name, String)>) -> Result<Loaded, Diagnostics> {
        let mut catalog = Catalog::default();
        faults
            .into_iter()
            .for_each(|(id, why)| catalog.insert(id, Err(why)));
        for (id, plugin) in &self.plugins {
            let steps = plugin.steps.iter().map(|step| StepInfo {
                can_compensate: step.can_compensate,
                can_undo: step.can_undo,
                args_schema: step
                    .args_schema
                    .as_deref()
                    .and_then(|schema| Json::parse(schema).ok()),
                ..StepInfo::new(&step.name)
            });
            catalog.insert(id.clone(), Ok(steps.collect()));
        }
        let plan = draft.plan(&catalog)?;
        let bytes = serde_json::to_vec(self).expect("its keys are strings");
        Ok(Loaded {
            plan,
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

fn digest_of(bytes: &[u8]) -> Name {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes))).into()
}

impl Code {
    /// Takes each component with its id and bytes.
    pub(super) fn new(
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

impl Engine {
    pub(super) fn remember(&self, loaded: Loaded) -> Workflow {
        let (loaded, mut workflows) = (Arc::new(loaded), locked(&self.shared.workflows));
        if workflows.len() == workflows.capacity() {
            workflows.retain(|_, workflow| workflow.strong_count() > 0);
        }
        workflows.insert(loaded.document.digest.clone(), Arc::downgrade(&loaded));
        Workflow(loaded)
    }

    /// The workflow whose pin has this digest.
    pub(crate) async fn pinned(&self, digest: &Name) -> Result<Workflow, Error> {
        let workflow = self.read_pin(digest).await?;
        self.account().inspect(|account| account.keep(&workflow));
        Ok(workflow)
    }

    async fn read_pin(&self, digest: &Name) -> Result<Workflow, Error> {
        if let Some(loaded) = locked(&self.shared.workflows)
            .get(digest)
            .and_then(|loaded| loaded.upgrade())
        {
            return Ok(Workflow(loaded));
        }
        Box::pin(self.load_pin(digest)).await
    }

    async fn load_pin(&self, digest: &Name) -> Result<Workflow, Error> {
        let stored = Blob {
            digest: digest.clone(),
            bytes: self.checked_blob(digest).await?,
        };
        let loaded = blocking(move || {
            let unusable = |why: &dyn std::fmt::Display| {
                Error::Unavailable(format!(
                    "the workflow that the run is pinned to cannot be read: {why}"
                ))
            };
            let document: Document =
                serde_json::from_slice(&stored.bytes).map_err(|error| unusable(&error))?;
            let read = |name: &str| {
                document
                    .files
                    .get(name)
                    .map(|text| text.clone().into_bytes())
                    .ok_or(io::ErrorKind::NotFound.into())
            };
            let loaded = Draft::parse(&document.entry, read)
                .and_then(|draft| document.plan(&draft, Vec::new()));
            loaded
                .map(|loaded| Loaded {
                    document: stored,
                    ..loaded
                })
                .map_err(|diagnostics| unusable(&diagnostics))
        });
        Ok(self.remember(loaded.await??))
    }

    /// The workflow's plugins, from the store if need be.
    pub(crate) async fn code<'a>(&self, workflow: &'a Workflow) -> Result<&'a Code, Error> {
        let Loaded {
            declared,
            digests,
            document,
            code,
            ..
        } = &*workflow.0;
        if let Some(code) = code.get() {
            return Ok(code);
        }
        Box::pin(code.get_or_try_init(async || {
            let mut components = Vec::new();
            for plugin in declared {
                if let Some(digest) = digests.get(&plugin.id) {
                    let (component, bytes) = self
                        .compile(&plugin.name, self.checked_blob(digest).await?)
                        .await?;
                    components.push((plugin.id.clone(), component, bytes));
                }
            }
            Ok(Code::new(document, components))
        }))
        .await
    }

    async fn checked_blob(&self, digest: &Name) -> Result<Arc<[u8]>, Error> {
        let (bytes, expected) = (self.store().blob(digest).await?, digest.clone());
        let checked = blocking(move || bytes.filter(|bytes| digest_of(bytes) == expected)).await?;
        checked.map(Arc::from).ok_or_else(|| {
            Error::Unavailable(format!(
                "{digest} is missing from the store, or damaged; restore the store from a backup"
            ))
        })
    }
}
