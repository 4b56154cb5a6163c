//! Turns a project into `plugin.wasm`.

mod component;
mod recipes;
mod tool;

use std::fs;
use std::path::{Path, PathBuf};

use crate::embedded;
use crate::error::cannot;
use crate::{Error, Language};

/// What [`build`] made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Built {
    /// The project's `plugin.wasm`.
    pub component: PathBuf,
    /// Its size in bytes.
    pub size: usize,
}

/// Builds the plugin in `folder` with its language's own tool, whose messages go to stderr.
///
/// A tool is looked for in the project's `.venv` and `node_modules`, then on `PATH`. A build that
/// fails leaves the last `plugin.wasm` as it was.
pub fn build(folder: &Path) -> Result<Built, Error> {
    let (marker, language) = Language::detect(folder)?;
    let project = std::path::absolute(folder).map_err(cannot("find", folder))?;
    embedded::unpack(&project, language)?;
    embedded::remove(&project.join(recipes::OUT))?;
    let bytes = match language {
        Language::Rust => recipes::rust(&project),
        Language::Python => recipes::python(&project),
        Language::Js => recipes::js(&project, marker),
        Language::C => recipes::c(&project),
        Language::Go => recipes::go(&project),
    }?;

    // The file is renamed into place, so that a run which starts meanwhile never reads half a file.
    let (draft, component) = (project.join(recipes::OUT), folder.join("plugin.wasm"));
    embedded::write(&draft, &bytes)?;
    fs::rename(draft, &component).map_err(cannot("write", &component))?;
    Ok(Built {
        component,
        size: bytes.len(),
    })
}
