//! Steps that describe and list files.

use std::time::{Duration, UNIX_EPOCH};

use backstitch_sdk::prelude::*;
use file_transactions::Path;
use file_transactions::fs::{self, Kind};
use glob::{MatchOptions, Pattern};

#[derive(Serialize)]
pub struct Entry {
    name: String,
    path: Path,
    kind: Kind,
    size: u64,
    modified: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<String>,
}

impl Entry {
    fn read(path: Path) -> Result<Option<Self>> {
        let Some(fs::Stat {
            kind,
            size,
            modified,
        }) = path.try_stat()?
        else {
            return Ok(None);
        };
        let modified = UNIX_EPOCH + Duration::from_nanos(modified);
        Ok(Some(Self {
            name: path.name().into(),
            kind,
            size: if kind == Kind::File { size } else { 0 },
            modified: humantime::format_rfc3339_millis(modified).to_string(),
            target: if kind == Kind::Link {
                path.target()?
            } else {
                None
            },
            path,
        }))
    }
}

/// Describes a path: `{exists, name, path, kind, size, modified}`, or just `{exists: false}`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Stat {
    /// A path in a granted folder.
    #[schemars(extend("x-address" = "path"))]
    path: String,
    /// `false` describes a symlink itself, with its `target`.
    #[serde(default = "crate::yes")]
    follow: bool,
}

#[derive(Serialize)]
pub struct Found {
    exists: bool,
    #[serde(flatten)]
    entry: Option<Entry>,
}

impl Step for Stat {
    type Output = Found;
    const READ_ONLY: bool = true;

    fn run(self, _: &Call) -> Result<Found> {
        let resolve = if self.follow {
            Path::follow
        } else {
            Path::exact
        };
        let entry = Entry::read(resolve(&self.path)?)?;
        Ok(Found {
            exists: entry.is_some(),
            entry,
        })
    }
}

/// Lists a folder by name. Each entry is `{name, path, kind, size, modified}`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct List {
    /// The folder.
    #[schemars(extend("x-address" = "path"))]
    path: String,
    /// List the folders below it too. Symlinks are not followed.
    #[serde(default)]
    recursive: bool,
}

impl Step for List {
    type Output = Vec<Entry>;
    const READ_ONLY: bool = true;

    fn run(self, _: &Call) -> Result<Vec<Entry>> {
        let found = Path::follow(&self.path)?.walk(&|it| self.recursive && !it.is_scratch())?;
        let paths = found
            .into_iter()
            .map(|(path, _)| path)
            .filter(|it| !it.is_scratch());
        paths
            .filter_map(|path| Entry::read(path).transpose())
            .collect()
    }
}

/// Finds the paths that match a pattern, in order of name.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Glob {
    /// Such as /data/**/*.csv. `*`, `?` and `[a-z]` match within a name, and `**` any folders.
    #[schemars(extend("x-address" = "path"))]
    pattern: String,
    /// Let wildcards match names that start with a dot.
    #[serde(default)]
    hidden: bool,
}

impl Step for Glob {
    type Output = Vec<Path>;
    const READ_ONLY: bool = true;

    fn run(self, _: &Call) -> Result<Vec<Path>> {
        let Some(wildcard) = self.pattern.find(['*', '?', '[']) else {
            let path = Path::exact(&self.pattern)?;
            return Ok(Vec::from_iter(path.try_stat()?.map(|_| path)));
        };
        let split = self.pattern[..wildcard]
            .rfind('/')
            .map_or(0, |slash| slash + 1);
        let (root, rest) = self.pattern.split_at(split);
        let root = Path::follow(if root.len() > 1 { root } else { &self.pattern })?;
        let pattern = Pattern::new(rest).map_err(|error| {
            Failure::invalid_arguments(format!("`pattern` is not valid: {}", error.msg))
        })?;
        if root.kind()? != Some(Kind::Folder) {
            return Ok(Vec::new());
        }
        let options = MatchOptions {
            case_sensitive: true,
            require_literal_separator: true,
            require_literal_leading_dot: !self.hidden,
        };
        let depth = |path: &str| path.matches('/').count();
        let enter = |folder: &Path| {
            rest.contains("**") || depth(folder.below(&root).unwrap_or_default()) < depth(rest)
        };
        let is_match = |path: &Path| {
            let name = path.below(&root).unwrap_or_default();
            !path.is_scratch() && pattern.matches_with(name, options)
        };
        let found = root.walk(&enter)?.into_iter().map(|(path, _)| path);
        Ok(found.filter(is_match).collect())
    }
}
