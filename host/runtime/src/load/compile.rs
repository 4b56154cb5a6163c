//! Compiles a plugin through the host's port, and tells observers when that is slow.

use std::sync::Arc;

use crate::observers::Observers;
use crate::ports::{Compiled, Compiler};
use crate::sandbox::LazySandbox;
use crate::{Error, Update};

pub struct PluginCompiler {
    pub port: Arc<dyn Compiler>,
    pub sandbox: Arc<LazySandbox>,
    pub observers: Observers,
}

impl PluginCompiler {
    pub async fn compile(&self, name: &str, bytes: Arc<[u8]>) -> Result<Compiled, Error> {
        let update = Update::Compiling {
            plugin: name,
            bytes: bytes.len(),
        };
        let on_cache_miss = || self.observers.notify(update);
        let sandbox = self.sandbox.get()?;
        self.port.compile(sandbox, bytes, &on_cache_miss).await
    }
}
