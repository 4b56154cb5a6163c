//! One granted folder, and its text form `NAME=PATH[:ro]`.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::GrantError;

/// A folder that plugins see as `/NAME`. Parses from `NAME=PATH[:ro]`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DirGrant {
    /// Its name inside the sandbox.
    pub name: String,
    /// Where it is on the host. Absolute, so that a run can be resumed from anywhere.
    pub path: PathBuf,
    /// Whether writing is denied.
    pub read_only: bool,
}

impl DirGrant {
    /// A relative `path` is taken from the current directory. It need not exist yet.
    pub fn new(name: &str, path: impl Into<PathBuf>, read_only: bool) -> Result<Self, GrantError> {
        if !Self::is_name(name) {
            return Err(GrantError(format!(
                "`{name}` cannot name a folder; use letters, digits, `-`, `_` and `.`, as in \
                 `data=./files`, which plugins see as /data"
            )));
        }
        let path = std::path::absolute(path.into()).map_err(|error| {
            GrantError(format!(
                "the path for /{name} is unusable ({error}); write it as in `{name}=./files`"
            ))
        })?;
        Ok(Self {
            name: name.to_owned(),
            path,
            read_only,
        })
    }

    pub(crate) fn is_name(name: &str) -> bool {
        !matches!(name, "" | "." | "..")
            && name
                .chars()
                .all(|c| c.is_alphanumeric() || "-_.".contains(c))
    }

    pub(crate) fn cannot_open(&self, cause: &dyn fmt::Display) -> GrantError {
        GrantError(format!(
            "cannot open {} as /{}: {cause}; create that folder, or correct --allow-dir",
            self.path.display(),
            self.name
        ))
    }

    /// The folder's device and inode, where the system has them.
    pub(crate) fn id(&self) -> Option<(u64, u64)> {
        #[cfg(unix)]
        {
            use std::os::unix::fs::MetadataExt;
            self.path
                .metadata()
                .ok()
                .map(|metadata| (metadata.dev(), metadata.ino()))
        }
        #[cfg(not(unix))]
        None
    }
}

impl FromStr for DirGrant {
    type Err = GrantError;

    fn from_str(text: &str) -> Result<Self, GrantError> {
        let Some((name, path)) = text.split_once('=') else {
            return Err(GrantError(format!(
                "`{text}` has no name; write NAME=PATH[:ro], as in `data={text}`, which plugins see as /data"
            )));
        };
        match path.strip_suffix(":ro") {
            Some(path) => Self::new(name, path, true),
            None => Self::new(name, path.strip_suffix(":rw").unwrap_or(path), false),
        }
    }
}

impl fmt::Display for DirGrant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.path.to_string_lossy();
        let mode = match self.read_only {
            true => ":ro",
            false if path.ends_with(":ro") || path.ends_with(":rw") => ":rw",
            false => "",
        };
        write!(f, "{}={path}{mode}", self.name)
    }
}
