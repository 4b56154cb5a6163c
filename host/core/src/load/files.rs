//! Follows `compose` and `spawn` from file to file.

use std::io;
use std::sync::Arc;

use indexmap::IndexMap;

use super::checker::{Checker, ChildError, PlannedFile};
use super::{Catalog, MAX_FILE_SIZE, MAX_FILES, MAX_NESTING, Plugin};
use crate::diagnostic::{self, Problem, Problems, quoted};
use crate::document::{Document, DocumentLimits, JsonFiles};
use crate::plan::Plan;
use crate::{Diagnostics, Name, format, json};

/// In the document, a body is at most five levels deeper than the body around it, and values start
/// a little deeper still.
const LIMITS: DocumentLimits = DocumentLimits {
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
            Ok(Ok((document, recoverable))) => Self::Read(document, recoverable),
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

/// One walk over a workflow's files, which plans each of them once.
pub(super) struct FilePlanner<'a> {
    open: &'a mut dyn FnMut(&Name) -> Option<Arc<File>>,
    catalog: &'a Catalog,
    /// Whether problems are wanted, or only the files and plugins.
    reporting: bool,
    /// Each file in the order visited. It has no outcome while it is being planned.
    visited: IndexMap<Name, VisitedFile>,
    pub(super) plugins: Vec<Plugin>,
    pub(super) warnings: Diagnostics,
}

#[derive(Default)]
struct VisitedFile {
    outcome: Option<Result<PlannedFile, ChildError>>,
    diagnostics: Diagnostics,
}

impl<'a> FilePlanner<'a> {
    pub(super) fn checking(
        open: &'a mut dyn FnMut(&Name) -> Option<Arc<File>>,
        catalog: &'a Catalog,
    ) -> Self {
        Self {
            open,
            catalog,
            reporting: true,
            visited: IndexMap::new(),
            plugins: Vec::new(),
            warnings: Diagnostics::default(),
        }
    }

    pub(super) fn discovering(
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
            Err(ChildError::Refused(message, _)) => Err(diagnostic::of_file(name, &message, None)),
            Err(ChildError::Malformed(diagnostics)) => Err(diagnostics),
        }
    }

    pub(super) fn into_diagnostics(self) -> Diagnostics {
        let mut all = Diagnostics::default();
        self.visited
            .into_values()
            .for_each(|visited| all.append(visited.diagnostics));
        all
    }

    /// `depth` counts the bodies and compositions around the file.
    fn file(&mut self, name: &Name, depth: usize) -> Result<PlannedFile, ChildError> {
        if let Some((index, _, visited)) = self.visited.get_full(name) {
            return visited
                .outcome
                .clone()
                .unwrap_or_else(|| Err(self.cycle_error(index)));
        }
        if self.visited.len() == MAX_FILES {
            let message = format!("a workflow has at most {MAX_FILES} files");
            return Err(ChildError::Refused(message, "merge some of them"));
        }
        let (index, _) = self
            .visited
            .insert_full(name.clone(), VisitedFile::default());
        let unreadable = |why: &str| {
            let message = format!("cannot read {}: {why}", quoted(name));
            Err(ChildError::Refused(
                message,
                "a path is relative to the file that it is written in",
            ))
        };
        let (outcome, diagnostics) = match (self.open)(name).as_deref() {
            Some(File::Read(document, recoverable)) => {
                let (child, diagnostics) = self.plan(document, recoverable, depth);
                (Ok(child), diagnostics)
            }
            Some(File::Malformed(found)) => {
                (Err(ChildError::Malformed(found.clone())), found.clone())
            }
            Some(File::Unreadable(why)) => (unreadable(why), Diagnostics::default()),
            None => (unreadable("it was not loaded"), Diagnostics::default()),
        };
        self.visited[index] = VisitedFile {
            outcome: Some(outcome.clone()),
            diagnostics,
        };
        outcome
    }

    fn plan(
        &mut self,
        document: &Document,
        recoverable: &[Problem],
        depth: usize,
    ) -> (PlannedFile, Diagnostics) {
        let mut problems = Problems::muted();
        if self.reporting {
            problems = recoverable.iter().cloned().collect();
            format::check_workflow(document.root(), &mut problems);
        }
        let catalog = self.catalog;
        let mut children = |name: &Name, depth| self.file(name, depth);
        let mut checker = Checker::new(document.name().clone(), catalog, problems, depth);
        checker.children = Some(&mut children);
        let child = PlannedFile {
            plan: Arc::new(checker.workflow(document.root())),
            height: checker.deepest - depth,
        };
        let Checker {
            mut problems,
            plugins,
            ..
        } = checker;
        let warnings = problems.take_warnings();
        (self.warnings).append(diagnostic::locate(
            document.name(),
            document.text(),
            warnings,
        ));
        self.plugins.extend(plugins.into_values());
        (
            child,
            diagnostic::locate(document.name(), document.text(), problems),
        )
    }

    /// The file at `index` was named while it was being planned.
    fn cycle_error(&self, index: usize) -> ChildError {
        let open = self.visited[index..]
            .iter()
            .filter(|(_, visited)| visited.outcome.is_none());
        let mut names: Vec<_> = open.map(|(name, _)| quoted(name)).collect();
        names.push(names[0].clone());
        let message = format!("a workflow cannot contain itself: {}", names.join(" → "));
        ChildError::Refused(message, "to repeat steps, use `recurse` or `map`")
    }
}
