//! A loaded plugin, and calls into it.

mod load;

use std::fmt;
use std::sync::Arc;

use self::load::LoadedPlugin;
pub(crate) use self::load::LoadedPlugins;
pub use self::load::{LoadError, StepDescription};
use crate::capability::Session;
use crate::instance::Instance;
use crate::pool::new_owner;
use crate::{Access, CallOutcome, CallReply, CallRequest, Host, Sandbox};

/// A compiled plugin. Clones share it.
#[derive(Clone)]
pub struct Plugin {
    sandbox: Sandbox,
    loaded: Arc<LoadedPlugin>,
}

impl Plugin {
    pub(crate) fn new(sandbox: Sandbox, loaded: Arc<LoadedPlugin>) -> Self {
        Self { sandbox, loaded }
    }

    /// `sha256:` and the hash of the component, in hex.
    pub fn digest(&self) -> &str {
        &self.loaded.digest
    }

    /// Its steps, in the order it lists them.
    pub fn steps(&self) -> &[StepDescription] {
        &self.loaded.manifest.steps
    }

    /// The interfaces it imports, such as `wasi:http/outgoing-handler@0.2.6`.
    pub fn imports(&self) -> &[String] {
        &self.loaded.manifest.imports
    }

    /// Makes one call, in a fresh instance unless `warm` has one for the same plugin and access.
    ///
    /// Waits its turn when every instance is busy. Dropping the future cuts the call off and
    /// discards the instance.
    pub async fn call(
        &self,
        access: &Access,
        warm: Option<&Warm>,
        request: CallRequest,
        host: Arc<dyn Host>,
    ) -> CallReply {
        if let Err(failure) = request.check(access.limits()) {
            return CallReply {
                outcome: CallOutcome::Refused(failure),
                logs: Vec::new(),
            };
        }
        let shared = &self.sandbox.0;
        let key = warm.map(|warm| ReuseKey {
            owner: warm.0.id,
            access: access.clone(),
            digest: self.loaded.digest.clone(),
        });
        let mut lease = shared.plugins.lease(key).await;

        let session = Session::for_step(access.clone(), host, &request);
        if warm.is_some() {
            // A reused instance may remember secrets from an earlier call.
            for (_, value) in access.secrets() {
                session.masker.give(value, crate::Reach::Word);
            }
        }
        let instance = Instance::begin(&mut lease.instance, &shared.engine, session);
        let CallRequest { call, phase, .. } = &request;
        let ended = instance.run(&shared.ticker, async |store, exports| {
            self.loaded.linked.call(store, exports, call, phase).await
        });
        let ended = ended.await;

        let mut outcome = ended
            .result
            .map_or_else(CallOutcome::Fault, |it| it.within(access.limits()));
        if let Some(failure) = outcome.failure_mut() {
            instance.explain(failure);
        }
        if warm.is_some() && !matches!(outcome, CallOutcome::Fault(_)) && instance.is_reusable() {
            lease.keep();
        }
        CallReply {
            outcome,
            logs: ended.logs,
        }
    }
}

impl fmt::Debug for Plugin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Plugin").field(&self.digest()).finish()
    }
}

/// Two calls may share an instance only if these are equal.
#[derive(PartialEq)]
pub(crate) struct ReuseKey {
    owner: u64,
    digest: Arc<str>,
    access: Access,
}

/// A scope, such as a run or a tenant, within which instances are reused.
///
/// It holds instances of any number of plugins, and reuses one only under an equal [`Access`].
/// Clones share it, and its instances are dropped with the last clone.
#[derive(Clone, Debug)]
pub struct Warm(Arc<WarmScope>);

#[derive(Debug)]
struct WarmScope {
    id: u64,
    sandbox: Sandbox,
}

impl Warm {
    /// A new scope with no instances yet.
    pub fn new(sandbox: &Sandbox) -> Self {
        Self(Arc::new(WarmScope {
            id: new_owner(),
            sandbox: sandbox.clone(),
        }))
    }
}

impl Drop for WarmScope {
    fn drop(&mut self) {
        self.sandbox.0.plugins.evict(|key| key.owner == self.id);
    }
}
