//! A workflow that has passed every check, in the form that a run follows.

mod catalog;
mod inputs;
mod retry;
mod schedule;
mod step;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

pub(crate) use catalog::CatalogStep;
pub use catalog::{Catalog, StepInfo};
pub use retry::{Backoff, Retry};
pub use schedule::{Overlap, Schedule, Timetable};
pub use step::*;

pub use crate::schema::Schema;
pub use crate::units::duration_of;

use crate::expression::Template;
use crate::{Json, Name};

/// One checked workflow file. Those that it composes or spawns hang from its steps.
#[derive(Debug)]
pub struct Plan {
    /// The workflow's name.
    pub name: Name,
    /// What it is for.
    pub description: Option<Name>,
    /// The file it came from, as the loader named it.
    pub file: Name,
    /// Its inputs, in the order written.
    pub inputs: IndexMap<Name, Input>,
    /// Defaults under the caller's context: a map.
    pub context: Json,
    /// Its middleware, in the order written.
    pub middleware: Vec<Middleware>,
    /// The most plugin calls in progress.
    pub concurrency: Option<usize>,
    /// How long it may take.
    pub deadline: Option<Duration>,
    /// The key of its lock.
    pub lock: Option<Template>,
    /// When a server starts it, if it is the entry of a deployed workflow.
    pub schedule: Option<Schedule>,
    /// Its steps.
    pub body: Arc<Body>,
    /// What the plugins offer, for checking emitted steps.
    pub(crate) catalog: Catalog,
}

/// A declared input.
#[derive(Debug)]
pub struct Input {
    /// What it must look like.
    pub schema: Schema,
    /// Its value when none is given. Without one it is required.
    pub default: Option<Json>,
    /// An expression over `value`, applied after validation.
    pub transform: Option<Template>,
    /// Whether it is hidden wherever the run is shown.
    pub sensitive: bool,
}

/// Steps that share a scope.
#[derive(Debug)]
pub struct Body {
    /// The steps, in the order written.
    pub steps: Vec<Arc<Step>>,
    /// Where each stands in `steps`.
    pub positions: HashMap<Name, usize>,
    /// For each step, how many of this body's steps it waits for.
    pub waits: Vec<u32>,
    /// For each step, the positions of those that wait for it, in rising order.
    pub dependants: Vec<Vec<usize>>,
    /// The `return` key. Without it the result is the last step's, or null when there is none.
    pub result: Option<Template>,
}

/// One entry under `middleware`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Middleware {
    /// Called at each start and resume.
    pub init: Option<Target>,
    /// Called with the result.
    pub complete: Option<Target>,
    /// Called with the errors, after rollback.
    pub error: Option<Target>,
    /// Called at a halt.
    pub halt: Option<Target>,
    /// Called with each event.
    pub event: Option<Target>,
}

/// A step of a plugin: what `uses` names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Target {
    /// The plugin's id, `FILE#NAME`: the workflow file that uses it and its name there.
    pub plugin: Name,
    /// The step's name in the plugin.
    pub step: Name,
}
