//! Reads a workflow's files and plugins: from memory, from the disk or from a bundle.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use backstitch_bundle::Bundle;

use crate::Error;

/// Built from `plugins/` by `cargo xtask plugins`.
pub(super) fn standard_plugin(name: &str) -> Option<&'static [u8]> {
    Some(match name {
        "csv" => include_bytes!("../../components/csv.wasm"),
        "file" => include_bytes!("../../components/file.wasm"),
        "http" => include_bytes!("../../components/http.wasm"),
        "jsonl" => include_bytes!("../../components/jsonl.wasm"),
        _ => return None,
    })
}

/// Where a workflow's files are.
#[derive(Default)]
pub(super) struct SourceFiles {
    /// Contents by name, which take precedence over the disk.
    pub given: HashMap<String, Vec<u8>>,
    /// What the names of the rest are relative to.
    pub folder: PathBuf,
    /// If there is a bundle, nothing else is looked at.
    pub bundle: Option<Bundle>,
}

impl SourceFiles {
    pub fn in_bundle(bundle: Bundle) -> Self {
        Self {
            bundle: Some(bundle),
            ..Self::default()
        }
    }

    pub fn read(&self, name: &str, limit: u64) -> io::Result<Vec<u8>> {
        if let Some(bundle) = &self.bundle {
            let file = bundle
                .manifest()
                .files
                .get(name)
                .and_then(|digest| bundle.blob(digest));
            let file = file.ok_or_else(|| io::Error::other("the bundle does not hold it"))?;
            return Ok(file[..file.len().min(limit as usize + 1)].into());
        }
        self.given
            .get(name)
            .cloned()
            .map_or_else(|| read_at_most(&self.folder.join(name), limit), Ok)
    }
}

/// Reads one byte past `limit`, which is enough for the file to be refused.
pub(crate) fn read_at_most(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let mut bytes = Vec::with_capacity(file.metadata()?.len().min(limit) as usize + 1);
    file.take(limit + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub(super) fn unreadable(path: &Path, error: &io::Error) -> Error {
    Error::Invalid(match error.kind() {
        io::ErrorKind::NotFound => format!(
            "there is no file {}; build the plugin, or correct its path",
            path.display()
        ),
        _ => format!("cannot read {}: {error}", path.display()),
    })
}
