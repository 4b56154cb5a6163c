//! The plugin interface, generated from its WIT.

#![allow(missing_docs, reason = "the WIT documents these types")]

wasmtime::component::bindgen!({
    path: "wit",
    world: "plugin",
    imports: {
        "backstitch:plugin/host.save": async,
        "backstitch:plugin/host.load": async,
        "backstitch:plugin/host.run-body": async,
    },
    exports: { default: async },
    additional_derives: [PartialEq, Eq],
});

pub use backstitch::plugin::host::Level;
pub use backstitch::plugin::types::{
    Call, Capability, CompensateResult, Expansion, Failure, RetryRequest, RunResult, UndoResult,
};

impl Failure {
    /// A failure with no details.
    pub fn new(code: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            code: code.into(),
            message: message.into(),
            details: None,
        }
    }

    pub(crate) fn size(&self) -> usize {
        self.code.len() + self.message.len() + self.details.as_ref().map_or(0, String::len)
    }
}
