//! From workflow text to a checked [`Plan`].
//!
//! Loading has two halves, because plugins are loaded in between. [`Draft::parse`] reads the files
//! and tells which plugins they want. [`Draft::plan`] checks everything against what those plugins
//! offer, and reports every problem at once.
//!
//! ```
//! use backstitch_core::load::{Catalog, Draft, StepInfo};
//!
//! let text = "steps: {fetch: {uses: http/get, with: {url: 'https://example.com'}}}";
//! let draft = Draft::parse("fetch.yaml", |_| Ok(text.into()))?;
//!
//! let mut catalog = Catalog::default();
//! for plugin in draft.plugins() {
//!     assert_eq!(&*plugin.id, "fetch.yaml#http");
//!     catalog.insert(plugin.id.clone(), Ok(vec![StepInfo::new("get")]));
//! }
//! assert_eq!(&*draft.plan(&catalog)?.name, "fetch");
//! # Ok::<(), backstitch_core::Diagnostics>(())
//! ```

mod checker;
mod emitted;
mod files;
mod paths;

use std::io;
use std::sync::Arc;

use indexmap::IndexMap;

pub use checker::plugin::{Allow, Plugin, PluginSource, Reuse};

pub use crate::plan::{Catalog, StepInfo};
pub use emitted::EmittedBy;

use crate::document::JsonFiles;
use crate::plan::Plan;
use crate::{Diagnostics, Name};
use files::{File, FilePlanner};

/// The largest workflow file, in bytes, with its aliases written out. A reader need not fetch more
/// than one byte past it.
pub const MAX_FILE_SIZE: u64 = 32 << 20;

/// The most steps in one file.
pub const MAX_STEPS: usize = 200_000;

/// How deeply bodies and compositions may nest.
pub const MAX_NESTING: usize = 32;

/// The most files in one workflow.
pub const MAX_FILES: usize = 1000;

/// A workflow's files, read but not yet checked.
#[derive(Debug)]
pub struct Draft {
    entry: Name,
    files: IndexMap<Name, Arc<File>>,
    plugins: Vec<Plugin>,
}

impl Draft {
    /// Reads `entry` and every file that it composes or spawns, each once.
    ///
    /// `read` gets names with `/` between their parts, relative to the folder that `entry` is
    /// relative to. A name starts with `../` or `/` if the workflow reaches outside that folder, and
    /// it is for `read` to allow or refuse that.
    ///
    /// This fails only if `entry` itself is not YAML or JSON. Other problems wait for
    /// [`plan`](Self::plan), so that they come together.
    pub fn parse(
        entry: &str,
        read: impl FnMut(&str) -> io::Result<Vec<u8>>,
    ) -> Result<Self, Diagnostics> {
        Self::parse_with(entry, JsonFiles::Strict, read)
    }

    /// Like [`parse`](Self::parse), for files that were accepted before.
    pub fn parse_with(
        entry: &str,
        json_files: JsonFiles,
        mut read: impl FnMut(&str) -> io::Result<Vec<u8>>,
    ) -> Result<Self, Diagnostics> {
        let entry = paths::normalise(entry);
        let mut files = IndexMap::new();
        let mut open = |name: &Name| {
            let file = Arc::new(File::read(name, json_files, &mut read));
            files.insert(name.clone(), file.clone());
            Some(file)
        };
        // The walk that checks a workflow is also the one that knows where it names files and plugins.
        let catalog = Catalog::unchecked();
        let mut planner = FilePlanner::discovering(&mut open, &catalog);
        planner.entry(&entry)?;
        let plugins = planner.plugins;
        Ok(Self {
            entry,
            files,
            plugins,
        })
    }

    /// The name of the entry file.
    pub fn entry(&self) -> &str {
        &self.entry
    }

    /// The name and text of each file, the entry first. Parsing these again gives the same draft.
    pub fn sources(&self) -> impl Iterator<Item = (&str, &str)> {
        self.files
            .iter()
            .filter_map(|(name, file)| Some((&**name, file.text()?)))
    }

    /// Every plugin that a file declares or uses.
    pub fn plugins(&self) -> &[Plugin] {
        &self.plugins
    }

    /// Checks the workflow against what its plugins offer.
    pub fn plan(&self, catalog: &Catalog) -> Result<Arc<Plan>, Diagnostics> {
        self.plan_with_warnings(catalog).map(|(plan, _)| plan)
    }

    /// Like [`plan`](Self::plan), and also gives the warnings about the files.
    pub fn plan_with_warnings(
        &self,
        catalog: &Catalog,
    ) -> Result<(Arc<Plan>, Diagnostics), Diagnostics> {
        let mut open = |name: &Name| self.files.get(name).cloned();
        let mut planner = FilePlanner::checking(&mut open, catalog);
        let plan = planner.entry(&self.entry)?;
        let warnings = std::mem::take(&mut planner.warnings);
        match planner.into_diagnostics() {
            diagnostics if diagnostics.is_empty() => Ok((plan, warnings)),
            diagnostics => Err(diagnostics),
        }
    }
}
