//! Loads workflows: from files and bundles with a [`Loader`], and from the store with [`Pins`].

mod bundles;
mod compile;
mod components;
mod files;
mod inspect;
mod loader;
mod pack;
mod pins;

pub(crate) use compile::PluginCompiler;
pub(crate) use files::read_at_most;
pub use inspect::{PluginInfo, StepInfo};
pub use loader::Loader;
pub use pack::Label;
pub use pins::Pins;
pub(crate) use pins::WorkflowCache;
