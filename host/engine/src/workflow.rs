//! A workflow that is ready to run.

use serde_json::Value;

use crate::Diagnostics;

/// A checked workflow with its plugins. It no longer needs its files. Clones share it.
#[derive(Clone)]
pub struct Workflow(pub(crate) backstitch_runtime::Workflow);

impl Workflow {
    /// Its name.
    pub fn name(&self) -> &str {
        self.0.name()
    }

    /// What it is for.
    pub fn description(&self) -> Option<&str> {
        self.0.description()
    }

    /// `sha256:` and a hash of its files and plugins.
    pub fn digest(&self) -> &str {
        self.0.digest()
    }

    /// What is most likely a mistake in its files, though they can be run.
    pub fn warnings(&self) -> &Diagnostics {
        self.0.warnings()
    }

    /// Reads text as the type that the input `name` declares, as `-i NAME=TEXT` does.
    pub fn read_input(&self, name: &str, text: &str) -> Value {
        (&self.0.plan().read_input(name, text)).into()
    }
}

impl std::fmt::Debug for Workflow {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}
