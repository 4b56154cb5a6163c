//! Steps that copy, move, remove and create files, folders and links.

use backstitch_sdk::prelude::*;
use file_transactions::Path;
use file_transactions::fs::Kind;
use file_transactions::plan::{self, Planner};

/// Copies a file or a whole folder. Undo takes the copies away and brings back what they replaced.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Copy {
    /// The file or folder to copy.
    #[schemars(extend("x-address" = "path"))]
    from: String,
    /// The copy's full path. A folder that is already there keeps its other entries.
    #[schemars(extend("x-address" = "path"))]
    to: String,
    /// Replace files that are in the way.
    #[serde(default)]
    overwrite: bool,
    /// `false` keeps no copy of replaced files, so the step needs `undo: false`.
    #[serde(default = "crate::yes")]
    backup: bool,
}

impl Step for Copy {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        plan::run(call, &[], &|plan| {
            (plan.overwrite, plan.backup) = (self.overwrite, self.backup);
            plan.copy(&Path::follow(&self.from)?, &Path::follow(&self.to)?)?;
            Ok(json!({"path": self.to}))
        })
    }
}

/// Moves or renames a file, symlink or folder. Undo moves it back.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Move {
    /// What to move.
    #[schemars(extend("x-address" = "path", "x-removes" = true))]
    from: String,
    /// Its full new path.
    #[schemars(extend("x-address" = "path", "x-removes" = true))]
    to: String,
    /// Replace a file that is in the way.
    #[serde(default)]
    overwrite: bool,
    /// `false` keeps no copy of a replaced file, so the step needs `undo: false`.
    #[serde(default = "crate::yes")]
    backup: bool,
}

impl Move {
    fn run_with(
        &self,
        call: &Call,
        plan_move: &dyn Fn(&mut Planner, &Path, &Path) -> Result<()>,
    ) -> Result<Value> {
        plan::run(call, &[], &|plan| {
            (plan.overwrite, plan.backup) = (self.overwrite, self.backup);
            plan_move(plan, &Path::exact(&self.from)?, &Path::exact(&self.to)?)?;
            Ok(json!({"path": self.to}))
        })
    }
}

impl Step for Move {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        match self.run_with(call, &|plan, from, to| plan.rename(from, to)) {
            // Wasmtime reports a rename across file systems as a plain I/O error.
            Err(failure) if failure.code == "io" => {
                self.run_with(call, &|plan, from, to| plan.transfer(from, to))
            }
            result => result,
        }
    }
}

/// Removes a file, symlink or folder. Undo brings it back.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Remove {
    /// What to remove. A symlink is not followed.
    #[schemars(extend("x-address" = "path", "x-removes" = true))]
    path: String,
    /// Remove a folder with all that is in it.
    #[serde(default)]
    recursive: bool,
    /// Succeed if nothing is there.
    #[serde(default)]
    missing_ok: bool,
    /// `false` keeps no copy, so the step needs `undo: false`.
    #[serde(default = "crate::yes")]
    backup: bool,
}

impl Step for Remove {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        plan::run(call, &[], &|plan| {
            let path = Path::exact(&self.path)?;
            let kind = plan.lock_and_stat(&path)?;
            if kind == Some(Kind::Folder) && !self.recursive && !path.entries()?.is_empty() {
                let message = format!("{path} is not empty; remove it all with `recursive: true`");
                return Err(Failure::new("not_empty", message));
            }
            if kind.is_some() {
                plan.backup = self.backup;
                plan.remove(&path)?;
            } else if !self.missing_ok {
                let message = format!("{path} does not exist; allow that with `missing_ok: true`");
                return Err(Failure::new("not_found", message));
            }
            Ok(json!({"path": self.path, "removed": kind.is_some()}))
        })
    }
}

/// Makes a folder and any missing ones above it. Undo removes only those that it made.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MakeFolder {
    /// The folder. It may be there already.
    #[schemars(extend("x-address" = "path"))]
    path: String,
}

impl Step for MakeFolder {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        plan::run(call, &[], &|plan| {
            plan.make_folder(&Path::follow(&self.path)?)?;
            Ok(json!({"path": self.path}))
        })
    }
}

/// Sets a file's modification time to now, or makes an empty file. Undo reverses either.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Touch {
    /// The file or folder.
    #[schemars(extend("x-address" = "path"))]
    path: String,
}

impl Step for Touch {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        plan::run(call, &[], &|plan| {
            plan.touch(&Path::follow(&self.path)?)?;
            Ok(json!({"path": self.path}))
        })
    }
}

/// Makes a symlink or a hard link. Undo removes it and brings back what it replaced.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Link {
    /// The link to make.
    #[schemars(extend("x-address" = "path"))]
    path: String,
    /// What it leads to: a full path, or one from the link's folder. A symlink can only lead
    /// into its own folder or below.
    #[schemars(extend("x-address" = "path"))]
    target: String,
    /// Make a second name for a file instead of a symlink.
    #[serde(default)]
    hard: bool,
    /// Replace a file or link that is in the way.
    #[serde(default)]
    overwrite: bool,
}

impl Step for Link {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        plan::run(call, &[], &|plan| {
            plan.overwrite = self.overwrite;
            let path = Path::exact(&self.path)?;
            let folder = path.parent().unwrap_or_else(|| path.clone());
            let target = if self.target.starts_with('/') {
                self.target.clone()
            } else {
                format!("{folder}/{}", self.target)
            };
            if self.hard {
                plan.hard_link(&path, &Path::follow(&target)?)?;
            } else if self.target.starts_with('/') {
                plan.symlink(
                    &path,
                    Path::exact(&target)?.below(&folder).unwrap_or(&target),
                )?;
            } else {
                plan.symlink(&path, &self.target)?;
            }
            Ok(json!({"path": self.path}))
        })
    }
}

file_transactions::undone_by_plan!(
    Copy: [to],
    Move: [from, to],
    Remove: [path],
    MakeFolder: [path],
    Touch: [path],
    Link: [path]
);
