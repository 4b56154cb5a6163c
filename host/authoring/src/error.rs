use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

/// Why a project could not be created or built.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say what the fields are")]
pub enum Error {
    #[error(
        "there is no language `{0}`; there are rust, python, js (for TypeScript too), c and go"
    )]
    UnknownLanguage(String),

    #[error("{} already exists; choose another folder, or move it away", .0.display())]
    WouldOverwrite(PathBuf),

    #[error(
        "{} has no Cargo.toml, plugin.py, plugin.js, plugin.ts, plugin.c or go.mod; \
         `backstitch new DIR --lang LANG` starts a plugin",
        .0.display()
    )]
    NoProject(PathBuf),

    #[error(
        "{} has both {first} and {second}; keep each plugin in a folder of its own",
        folder.display()
    )]
    Ambiguous {
        folder: PathBuf,
        first: &'static str,
        second: &'static str,
    },

    #[error("{tool} is not installed; install it with {install}")]
    MissingTool {
        tool: &'static str,
        install: &'static str,
    },

    #[error("{tool} failed ({status}); its own messages are above")]
    ToolFailed {
        tool: &'static str,
        status: ExitStatus,
    },

    #[error("what {tool} built is not a plugin: {cause}")]
    NotAPlugin { tool: &'static str, cause: String },

    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        action: &'static str,
        path: PathBuf,
        cause: io::Error,
    },
}

/// For `map_err`.
pub(crate) fn cannot(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::Io {
        action,
        path: path.into(),
        cause,
    }
}
