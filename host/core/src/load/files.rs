//! Follows `compose` and `spawn` from file to file.

use std::io;
use std::sync::Arc;

use indexmap::IndexMap;

use super::checker::Checker;
use super::{Catalog, MAX_FILE_SIZE, MAX_FILES, MAX_NESTING, Plugin};
use crate::diagnostic::{Problem, Problems, quoted};
use crate::document::{Document, JsonFiles, Limits};
use crate::plan::Plan;
use crate::{Diagnostics, Name, format, json};

/// A body lies at most five levels below the one around it, and values start a little below that.
const LIMITS: Limits = Limits {
    size: MAX_FILE_SIZE,
    depth: 5 * MAX_NESTING + 10 + json::MAX_DEPTH,
    has_expressions: true,
};

#[derive(Debug)]
pub(super) enum File {
    /// With the problems that did not stop the reading.
    Read(Document, Vec<Problem>),
    Unreadable(String),
    Malformed(Diagnostics),
}

impl File {
    pub(super) fn read(
        name: &str,
        json_files: JsonFiles,
        read: impl FnOnce(&str) -> io::Result<Vec<u8>>,
    ) -> Self {
        match read(name).map(|bytes| Document::parse_within(name, &bytes, LIMITS, json_files)) {
            Ok(Ok((document, slips))) => Self::Read(document, slips),
            Ok(Err(diagnostics)) => Self::Malformed(diagnostics),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Self::Unreadable("there is no such file".into())
            }
            Err(error) => Self::Unreadable(error.to_string()),
        }
    }

    pub(super) fn text(&self) -> Option<&str> {
        match self {
            Self::Read(document, _) => Some(document.text()),
            _ => None,
        }
    }
}

/// A file that was planned.
#[derive(Clone)]
pub(super) struct Child {
    pub(super) plan: Arc<Plan>,
    /// How deeply bodies and compositions nest inside it.
    pub(super) height: usize,
}

/// Why a file has no plan.
#[derive(Clone)]
pub(super) enum NoChild {
    /// The step that names the file should say this, with this help.
    Refused(String, &'static str),
    /// The file's own diagnostics say why.
    Malformed(Diagnostics),
}

/// One walk over a workflow's files, which plans each of them once.
pub(super) struct Planner<'a> {
    open: &'a mut dyn FnMut(&Name) -> Option<Arc<File>>,
    catalog: &'a Catalog,
    /// Whether problems are wanted, or only the files and plugins.
    reporting: bool,
    /// Each file in the order met. It has no outcome while it is being planned.
    met: IndexMap<Name, Met>,
    pub(super) plugins: Vec<Plugin>,
    pub(super) warnings: Diagnostics,
}

#[derive(Default)]
struct Met {
    outcome: Option<Result<Child, NoChild>>,
    diagnostics: Diagnostics,
}

impl<'a> Planner<'a> {
    pub(super) fn checking(
        open: &'a mut dyn FnMut(&Name) -> Option<Arc<File>>,
        catalog: &'a Catalog,
    ) -> Self {
        Self {
            open,
            catalog,
            reporting: true,
            met: IndexMap::new(),
            plugins: Vec::new(),
            warnings: Diagnostics::default(),
        }
    }

    pub(super) fn surveying(
        open: &'a mut dyn FnMut(&Name) -> Option<Arc<File>>,
        catalog: &'a Catalog,
    ) -> Self {
        Self {
            reporting: false,
            ..Self::checking(open, catalog)
        }
    }

    /// The entry's plan, which is sound only if there turn out to be no diagnostics.
    pub(super) fn entry(&mut self, name: &Name) -> Result<Arc<Plan>, Diagnostics> {
        match self.file(name, 0) {
            Ok(child) => Ok(child.plan),
            Err(NoChild::Refused(message, _)) => Err(Diagnostics::of_file(name, &message, None)),
            Err(NoChild::Malformed(diagnostics)) => Err(diagnostics),
        }
    }

    pub(super) fn into_diagnostics(self) -> Diagnostics {
        let mut all = Diagnostics::default();
        self.met
            .into_values()
            .for_each(|met| all.append(met.diagnostics));
        all
    }

    /// `depth` counts the bodies and compositions around the file.
    fn file(&mut self, name: &Name, depth: usize) -> Result<Child, NoChild> {
        if let Some((index, _, met)) = self.met.get_full(name) {
            return met
                .outcome
                .clone()
                .unwrap_or_else(|| Err(self.circle(index)));
        }
        if self.met.len() == MAX_FILES {
            let message = format!("a workflow has at most {MAX_FILES} files");
            return Err(NoChild::Refused(message, "merge some of them"));
        }
        let (index, _) = self.met.insert_full(name.clone(), Met::default());
        let unreadable = |why: &str| {
            let message = format!("cannot read {}: {why}", quoted(name));
            Err(NoChild::Refused(
                message,
                "a path is relative to the file that it is written in",
            ))
        };
        let (outcome, diagnostics) = match (self.open)(name).as_deref() {
            Some(File::Read(document, slips)) => {
                let (child, diagnostics) = self.plan(document, slips, depth);
                (Ok(child), diagnostics)
            }
            Some(File::Malformed(found)) => (Err(NoChild::Malformed(found.clone())), found.clone()),
            Some(File::Unreadable(why)) => (unreadable(why), Diagnostics::default()),
            None => (unreadable("it was not loaded"), Diagnostics::default()),
        };
        self.met[index] = Met {
            outcome: Some(outcome.clone()),
            diagnostics,
        };
        outcome
    }

    fn plan(
        &mut self,
        document: &Document,
        slips: &[Problem],
        depth: usize,
    ) -> (Child, Diagnostics) {
        let mut problems = Problems::muted();
        if self.reporting {
            problems = slips.iter().cloned().collect();
            format::check_workflow(document.root(), &mut problems);
        }
        let catalog = self.catalog;
        let mut children = |name: &Name, depth| self.file(name, depth);
        let mut checker = Checker::new(document.name().clone(), catalog, problems, depth);
        checker.children = Some(&mut children);
        let child = Child {
            plan: Arc::new(checker.workflow(document.root())),
            height: checker.deepest - depth,
        };
        let Checker {
            mut problems,
            plugins,
            ..
        } = checker;
        let warnings = problems.take_warnings();
        (self.warnings).append(Diagnostics::locate(
            document.name(),
            document.text(),
            warnings,
        ));
        self.plugins.extend(plugins.into_values());
        (
            child,
            Diagnostics::locate(document.name(), document.text(), problems),
        )
    }

    /// The file at `index` was named while it was being planned.
    fn circle(&self, index: usize) -> NoChild {
        let open = self.met[index..]
            .iter()
            .filter(|(_, met)| met.outcome.is_none());
        let mut names: Vec<_> = open.map(|(name, _)| quoted(name)).collect();
        names.push(names[0].clone());
        let message = format!("a workflow cannot contain itself: {}", names.join(" → "));
        NoChild::Refused(message, "to repeat steps, use `recurse` or `map`")
    }
}

/// The name of the file that `path` means when it is written in the file `from`.
pub(super) fn resolve(from: &str, path: &str) -> Name {
    let absolute =
        path.starts_with(['/', '\\']) || path.get(1..3).is_some_and(|s| s == ":/" || s == ":\\");
    match from.rsplit_once('/') {
        Some((folder, _)) if !absolute => normalise(&format!("{folder}/{path}")),
        _ => normalise(path),
    }
}

/// Gives a file one name however it was reached. A backslash separates too, so that a workflow means
/// the same on every system.
pub(super) fn normalise(path: &str) -> Name {
    let root = if path.starts_with(['/', '\\']) {
        "/"
    } else {
        ""
    };
    let mut parts = Vec::new();
    for part in path.split(['/', '\\']) {
        match part {
            "" | "." => {}
            ".." if parts.last().is_some_and(|last| *last != "..") => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    format!("{root}{}", parts.join("/")).into()
}
