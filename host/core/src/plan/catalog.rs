//! The steps that the loaded plugins offer.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use indexmap::IndexMap;

use super::ReadOnly;
use crate::schema::Schema;
use crate::{Json, Name};

/// A step as its plugin describes it.
#[derive(Clone, Debug)]
pub struct StepInfo {
    /// Its name in the plugin.
    pub name: Name,
    /// Whether the plugin can undo it.
    pub can_undo: bool,
    /// Whether the plugin can compensate it.
    pub can_compensate: bool,
    /// A JSON Schema for its arguments.
    pub args_schema: Option<Json>,
}

impl StepInfo {
    /// A step that takes any arguments and can be neither undone nor compensated.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            can_undo: false,
            can_compensate: false,
            args_schema: None,
        }
    }
}

/// The steps of each plugin, by [`Plugin::id`](crate::load::Plugin::id). Cheap to clone.
///
/// Leave out an undeclared plugin that does not exist: it is reported where it is used.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    plugins: Arc<HashMap<Name, Result<Arc<CatalogSteps>, String>>>,
    unchecked: bool,
}

pub(crate) type CatalogSteps = IndexMap<Name, CatalogStep>;

#[derive(Debug)]
pub(crate) struct CatalogStep {
    pub(crate) info: StepInfo,
    schema: OnceLock<Option<Schema>>,
}

impl CatalogStep {
    /// From `x-read-only` in its schema: `true`, or `{"unless": [ARGUMENT, ...]}`.
    pub(crate) fn read_only(&self) -> Option<ReadOnly> {
        let unless = match self.info.args_schema.as_ref()?.get("x-read-only")? {
            Json::Bool(true) => &[],
            other => other.get("unless")?.as_list()?,
        };
        let unless = unless.iter().map(|name| name.as_str().map(Name::from));
        Some(ReadOnly {
            unless: unless.collect::<Option<_>>()?,
        })
    }

    /// A schema that is invalid or costly only means that the plugin is the first to see bad arguments.
    pub(crate) fn schema(&self) -> Option<&Schema> {
        let compile = || Schema::compile(self.info.args_schema.clone()?).ok();
        self.schema.get_or_init(compile).as_ref()
    }
}

impl Catalog {
    /// Takes on trust that every plugin and step exists. For drawing a workflow, never for running
    /// one: the plan would undo nothing.
    pub fn unchecked() -> Self {
        Self {
            unchecked: true,
            ..Self::default()
        }
    }

    /// Records a plugin's steps, or why it could not be loaded.
    pub fn insert(&mut self, id: Name, steps: Result<Vec<StepInfo>, String>) {
        let offer = |info: StepInfo| {
            let schema = OnceLock::new();
            (info.name.clone(), CatalogStep { info, schema })
        };
        let offers = steps.map(|steps| Arc::new(steps.into_iter().map(offer).collect()));
        Arc::make_mut(&mut self.plugins).insert(id, offers);
    }

    pub(crate) fn get(&self, id: &str) -> Option<Result<&CatalogSteps, &str>> {
        Some(self.plugins.get(id)?.as_deref().map_err(String::as_str))
    }

    pub(crate) fn lacks(&self, id: &str) -> bool {
        !self.unchecked && !self.plugins.contains_key(id)
    }
}
