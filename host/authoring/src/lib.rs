//! What an author of plugins and workflows needs: `backstitch new` and `build`, and in [`testing`],
//! `backstitch test` and `drill`.
//!
//! The SDKs are embedded here, and each project gets a copy in its git-ignored `.backstitch`
//! folder. So a project needs its language's own tools and nothing of Backstitch from a registry.

mod build;
mod embedded;
mod error;
mod language;
mod scaffold;
pub mod testing;

pub use build::{Built, build};
pub use error::Error;
pub use language::Language;
pub use scaffold::create;
