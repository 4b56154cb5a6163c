//! The state of checking one file, or one batch of emitted steps.
//!
//! The grammar check has already run and reported its problems. So the checker skips whatever has
//! the wrong shape and carries on, to find the remaining problems in the same pass.

mod arguments;
mod body;
mod call;
mod cycles;
mod kinds;
mod mentions;
pub(super) mod plugin;
mod schedule;
mod values;
mod workflow;

use std::sync::Arc;
use std::time::Duration;

use indexmap::{IndexMap, IndexSet};

use self::plugin::Plugin;
use crate::diagnostic::Problems;
use crate::document::{Node, Span};
use crate::plan::{Catalog, Plan};
use crate::units::duration_of;
use crate::{Diagnostics, Json, Name, format};

/// A file that was planned.
#[derive(Clone)]
pub(super) struct PlannedFile {
    pub(super) plan: Arc<Plan>,
    /// How deeply bodies and compositions nest inside it.
    pub(super) height: usize,
}

/// Why a file has no plan.
#[derive(Clone)]
pub(super) enum ChildError {
    /// The step that names the file should say this, with this help.
    Refused(String, &'static str),
    /// The file's own diagnostics say why.
    Malformed(Diagnostics),
}

/// Plans the file with this name, at this depth.
pub(super) type Children<'a> = dyn FnMut(&Name, usize) -> Result<PlannedFile, ChildError> + 'a;

/// Turns a document into a plan, and collects its problems. Each submodule reads one part.
pub(super) struct Checker<'a> {
    pub(super) file: Name,
    pub(super) catalog: &'a Catalog,
    pub(super) problems: Problems,
    /// Absent for emitted steps, which may not name files.
    pub(super) children: Option<&'a mut Children<'a>>,
    /// Present for emitted steps.
    pub(super) emitter: Option<Emitter<'a>>,
    pub(super) plugins: IndexMap<Name, Plugin>,
    pub(super) inputs: IndexSet<Name>,
    /// The enclosing bodies, outermost first.
    pub(super) scopes: Vec<OpenBody>,
    /// The variables in scope, apart from the global ones.
    pub(super) variables: Vec<Name>,
    /// The plugin whose `with` or `options` is being read, where secrets may be mentioned.
    pub(super) callee: Option<Name>,
    /// How many bodies and compositions enclose what is being read.
    pub(super) depth: usize,
    /// The greatest `depth` so far, inside composed files too.
    pub(super) deepest: usize,
    pub(super) steps_seen: usize,
}

/// The step whose emitted steps are being checked.
pub(super) struct Emitter<'a> {
    pub(super) name: Name,
    /// The ids of the plugins that they may use.
    pub(super) plugins: Vec<Name>,
    /// Whether the run already has a step of this name that they can see.
    pub(super) is_step: &'a dyn Fn(&str) -> bool,
}

/// A body that is being read.
pub(super) struct OpenBody {
    /// What stands under `steps`.
    pub(super) steps: Json,
    /// What the step being read mentions, here or further out, and where it first does.
    pub(super) needs: IndexMap<Name, Span>,
}

impl<'a> Checker<'a> {
    pub(super) fn new(file: Name, catalog: &'a Catalog, problems: Problems, depth: usize) -> Self {
        Self {
            file,
            catalog,
            problems,
            children: None,
            emitter: None,
            plugins: IndexMap::new(),
            inputs: IndexSet::new(),
            scopes: Vec::new(),
            variables: Vec::new(),
            callee: None,
            depth,
            deepest: depth,
            steps_seen: 0,
        }
    }

    /// Runs `read` with more names in scope.
    fn with_variables<T>(&mut self, names: &[&str], read: impl FnOnce(&mut Self) -> T) -> T {
        let before = self.variables.len();
        self.variables
            .extend(names.iter().map(|name| Name::from(*name)));
        let value = read(self);
        self.variables.truncate(before);
        value
    }
}

fn text_at(node: Node<'_>, key: &str) -> Option<Name> {
    node.get(key)?.text().cloned()
}

fn flag_at(node: Node<'_>, key: &str) -> Option<bool> {
    match node.get(key)?.value() {
        Json::Bool(flag) => Some(*flag),
        _ => None,
    }
}

fn count_at(node: Node<'_>, key: &str) -> Option<u32> {
    format::count_of(node.get(key)?.value())
}

fn duration_at(node: Node<'_>, key: &str) -> Option<Duration> {
    duration_of(node.get(key)?.value()).ok()
}
