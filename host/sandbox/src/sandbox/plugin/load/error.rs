//! Why a file cannot be loaded as a plugin.

use crate::exports::INTERFACE;
use crate::limits::{ByteSize, MAX_COMPONENT};

/// Why a file was refused as a plugin.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// The file is larger than [`MAX_COMPONENT`].
    #[error(
        "found a file of {bytes} bytes; expected a component of at most {}",
        ByteSize(MAX_COMPONENT)
    )]
    TooLarge {
        /// The file's size.
        bytes: u64,
    },
    /// The file is something else altogether.
    #[error("found {found}; expected a WebAssembly component (a built `.wasm` file)")]
    NotWasm {
        /// What it looks like.
        found: &'static str,
    },
    /// The file is WebAssembly, but not a component.
    #[error(
        "found a core WebAssembly module; expected a component. Build for the `wasm32-wasip2` \
         target, or wrap the module with `wasm-tools component new`"
    )]
    CoreModule,
    /// The component is damaged, or needs more than the sandbox offers.
    #[error("found a component that cannot be compiled: {0}; expected a complete, valid one")]
    Invalid(String),
    /// The component was built for another world.
    #[error(
        "found a component that exports {}; expected one that exports `{INTERFACE}`",
        list(exports)
    )]
    WrongWorld {
        /// What it exports instead.
        exports: Vec<String>,
    },
    /// The component was built for an incompatible version of the interface.
    #[error(
        "found a plugin built for `{found}`; expected version 1.x of the interface, such as \
         `{INTERFACE}`. Rebuild the plugin with a matching SDK, or upgrade Backstitch"
    )]
    UnsupportedVersion {
        /// The interface it names.
        found: String,
    },
    /// The component needs something that the sandbox does not provide.
    #[error(
        "found an import of `{import}` that cannot be satisfied ({reason}); expected only WASI 0.2 \
         and `backstitch:plugin/host@1.0.0`"
    )]
    MissingImport {
        /// The import's name.
        import: String,
        /// What about it is missing.
        reason: String,
    },
    /// The component's `step` interface is not the one in the WIT.
    #[error("found a `step` interface that differs ({0}); expected that of `{INTERFACE}`")]
    WrongInterface(String),
    /// `describe` or `can` failed, or gave an unusable answer.
    #[error("the plugin cannot list its steps: {0}")]
    Describe(String),
}

fn list(names: &[String]) -> String {
    match names {
        [] => "nothing".to_owned(),
        names => format!("`{}`", names.join("`, `")),
    }
}
