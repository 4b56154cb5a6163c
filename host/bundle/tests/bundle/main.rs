//! The format and its signatures. Registries are tested through the command.

mod format;
mod keys;
mod support;
