//! The sandbox, which is started when it is first needed. Listing or showing runs never starts it.

use std::sync::{Arc, Mutex, OnceLock};

use backstitch_sandbox::{Connections, Evaluator, Sandbox, SandboxConfig, Warm};

use crate::{Error, Limits, locked};

/// The one sandbox of a process.
pub struct LazySandbox {
    config: SandboxConfig,
    sandbox: OnceLock<Result<Sandbox, Error>>,
}

impl LazySandbox {
    pub fn new(config: SandboxConfig) -> Self {
        Self {
            config,
            sandbox: OnceLock::new(),
        }
    }

    pub fn get(&self) -> Result<&Sandbox, Error> {
        let start = || {
            Sandbox::new(self.config.clone()).map_err(|error| Error::Unavailable(error.to_string()))
        };
        self.sandbox
            .get_or_init(start)
            .as_ref()
            .map_err(Error::clone)
    }
}

/// One tenant's part of the sandbox.
pub struct TenantSandbox {
    shared: Arc<LazySandbox>,
    resources: OnceLock<SandboxResources>,
}

/// Connections and instances that outlive a call, and so are never shared between tenants.
pub struct SandboxResources {
    pub sandbox: Sandbox,
    pub connections: Connections,
    /// The instances of plugins with `reuse: tenant`.
    pub warm: Warm,
    evaluators: Mutex<Vec<(Limits, Evaluator)>>,
}

impl TenantSandbox {
    pub fn new(shared: Arc<LazySandbox>) -> Self {
        Self {
            shared,
            resources: OnceLock::new(),
        }
    }

    pub fn resources(&self) -> Result<&SandboxResources, Error> {
        let sandbox = self.shared.get()?;
        Ok(self.resources.get_or_init(|| SandboxResources {
            sandbox: sandbox.clone(),
            connections: sandbox.connections(),
            warm: Warm::new(sandbox),
            evaluators: Mutex::default(),
        }))
    }
}

impl SandboxResources {
    pub fn evaluator(&self, limits: Limits) -> Evaluator {
        let mut evaluators = locked(&self.evaluators);
        if let Some((_, evaluator)) = evaluators.iter().find(|(known, _)| *known == limits) {
            return evaluator.clone();
        }
        let evaluator = Evaluator::new(&self.sandbox, limits.0);
        evaluators.push((limits, evaluator.clone()));
        evaluator
    }
}
