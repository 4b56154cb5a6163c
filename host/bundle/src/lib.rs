//! Bundles: a workflow with all that it needs, or a set of plugins, in one `.stitch` file.
//!
//! A [`Bundle`] is an OCI image layout in a tar. It is checked whole when it is read, and is never
//! unpacked to disk. A [`SecretKey`] signs it in minisign's format, and a [`Registry`] keeps it.
//!
//! `backstitch::bundle` re-exports the stable part of this crate, item by item. The rest, such as
//! [`pack`], [`Contents`] and [`source`], is for the other crates of this workspace.

mod archive;
mod bundle;
mod disk;
mod image;
mod keys;
mod manifest;
mod registry;
pub mod source;

pub use bundle::{Bundle, Contents, pack};
pub use keys::{PublicKey, SecretKey};
pub use manifest::{Manifest, Needs, needs_by_kind, needs_of_kind};
pub use registry::{Reference, Registry};

/// The version of the format that is written, and the newest that is read.
pub const FORMAT: u64 = 1;

/// The most bytes in a bundle, packed or unpacked.
pub const MAX_SIZE: u64 = 1 << 30;

/// Why a bundle, a key or a registry could not be used. The message names the cause and the cure.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    fn damaged(why: impl std::fmt::Display) -> Self {
        Self(format!(
            "the bundle is damaged: {why}; fetch or pack it again"
        ))
    }

    fn too_large() -> Self {
        Self("a bundle holds at most 1GiB, and this one is larger; split it".into())
    }

    /// Says which file or reference is the cause.
    fn at(self, place: impl std::fmt::Display) -> Self {
        Self(format!("{place}: {self}"))
    }
}

type Result<T, E = Error> = std::result::Result<T, E>;

/// Someone else's text, made safe and short enough for a message.
fn quoted(text: &str) -> String {
    let start: String = text.chars().take(200).collect();
    let more = if start.len() < text.len() { "…" } else { "" };
    format!("`{}{more}`", start.escape_debug())
}
