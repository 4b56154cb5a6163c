//! What a plugin can reach outside its sandbox.
//!
//! Each kind of grant is a [`Capability`] in a folder of its own, and has one line in the registry
//! below. Everything else iterates over the registry: [`Grants`] (what is granted), [`Access`]
//! (grants opened for use), [`Session`] (one call) and [`StoreData`] (one instance).

mod access;
mod files;
mod grants;
mod host;
mod http;
mod registry;
mod secrets;
mod session;
mod store_data;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt::Debug;

use serde::Serialize;
use serde::de::{DeserializeOwned, MapAccess};
use wasmtime::Engine;
use wasmtime::component::Linker;
use wasmtime_wasi::WasiCtx;

pub use self::access::Access;
pub use self::files::DirGrant;
pub use self::grants::Grants;
pub use self::http::Origin;
pub(crate) use self::session::Session;
pub(crate) use self::store_data::StoreData;
use crate::{Call, Connections, Failure, GrantError};

// Each line is `GrantKind variant, key: capability`. The key names the kind in stored grants, in a
// workflow's `allow` and in a bundle's manifest. Grants are stored in this order.
registry::capabilities! {
    Dirs, dirs: files::FileCapability;
    Http, http: http::HttpCapability;
    Services, services: http::ServiceCapability;
    Secrets, secrets: secrets::SecretCapability;
}

/// One kind of grant, from the operator's flag to the imports that a plugin calls.
pub(crate) trait Capability: Registered {
    /// The command-line flag that grants it.
    const FLAG: &'static str;

    /// Whether a plugin keeps these grants when its `allow` does not mention the kind. A new kind
    /// must leave this false, so that a plugin that is already fenced in does not gain it.
    const KEPT_IF_UNLISTED: bool = false;

    /// Whether an empty list is stored. A new kind must leave this false, since a version that
    /// does not know the kind refuses any grants that mention it.
    const STORED_IF_EMPTY: bool = false;

    /// One grant. It is stored with the run, so it must hold no credential.
    type Grant: Clone + Debug + Eq + Serialize + DeserializeOwned;

    /// What the grants give once they are opened. A warm instance is reused only between equal values.
    type Opened: PartialEq;

    /// Something that a plugin asked for and was denied.
    type Denied<'a>;

    /// State that lives as long as an instance, and so across calls if the instance is reused.
    type PerInstance: Default;

    /// State of one call. Every call makes one, so that must be cheap.
    type PerCall: Default;

    /// Parses the value of [the flag](Self::FLAG).
    fn parse(text: &str) -> Result<Self::Grant, GrantError>;

    /// The name by which an operator replaces or revokes a tenant's grant.
    fn name(grant: &Self::Grant) -> Cow<'_, str>;

    /// What is left of `granted` when a plugin's `allow` lists `allowed`. It must never be more.
    fn narrow(
        granted: Vec<Self::Grant>,
        allowed: &[String],
    ) -> Result<Vec<Self::Grant>, GrantError>;

    /// Says what was denied and how to allow it. See [`Grants::denial`].
    fn denial(grants: &Grants, denied: Self::Denied<'_>) -> String;

    /// Adds the imports. Every plugin gets them, so each must check the call's [`Access`].
    fn link(linker: &mut Linker<StoreData>) -> wasmtime::Result<()>;

    /// Prepares the grants for a run's calls. It is called only if some of this kind are granted.
    fn open(grants: &Grants, connections: &Connections) -> Result<Self::Opened, GrantError>;

    /// Sets up a new instance. Most calls get one, so this must be cheap.
    fn instantiate(_opened: Option<&Self::Opened>, _wasi: &mut WasiCtx) -> Self::PerInstance {
        Self::PerInstance::default()
    }

    /// Sets up a call of a step.
    fn begin_call(_call: &Call) -> Self::PerCall {
        Self::PerCall::default()
    }

    /// Infers a denial from a call's failure, where the plugin never asked the host.
    fn infer_denial(_data: &StoreData, _failure: &Failure) -> Option<String> {
        None
    }

    /// Marks a failure as in doubt if the call may have had an effect all the same.
    fn mark_doubt(_call: &Self::PerCall, _failure: &mut Failure) {}

    /// Whether the call has left nothing running, so that its instance may be reused.
    fn is_idle(_call: &Self::PerCall) -> bool {
        true
    }

    /// What an argument of a standard plugin's step needs of this kind, if anything.
    fn need(_argument: StepArgument<'_>) -> Option<Need> {
        None
    }

    /// Removes the needs that others in the set imply.
    fn simplify_needs(_needs: &mut BTreeSet<String>) {}

    /// The value of [the flag](Self::FLAG) that meets a need, with placeholders for the operator.
    fn flag_value(need: &str) -> String {
        need.to_owned()
    }
}

/// Ties a capability to its line in the registry, which implements this.
pub(crate) trait Registered {
    const KIND: GrantKind;

    /// The grant inside, if it is of this kind.
    fn downcast(grant: &AnyGrant) -> Option<&Self::Grant>
    where
        Self: Capability;
}

/// One argument in a workflow's call to a standard plugin.
#[derive(Clone, Copy, Debug)]
pub struct StepArgument<'a> {
    /// The plugin, such as `file`.
    pub plugin: &'a str,
    /// The step, such as `read`.
    pub step: &'a str,
    /// The argument's name, such as `path`.
    pub name: &'a str,
    /// Its value as written, which may hold expressions. It is empty if the value is not a string.
    pub text: &'a str,
}

/// A grant that a step's argument needs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Need {
    /// This one, written as in `allow`.
    Known(String),
    /// One that cannot be told before the run.
    Unknown,
}

impl GrantKind {
    /// The kind with this [key](Self::key).
    pub fn from_key(key: &str) -> Result<Self, GrantError> {
        let found = Self::ALL.iter().find(|kind| kind.key() == key);
        found.copied().ok_or_else(|| {
            let known: Vec<_> = Self::ALL.iter().map(|kind| kind.key()).collect();
            GrantError(format!(
                "`{}` is not a kind of grant that this version knows ({}); upgrade Backstitch",
                key.escape_debug(),
                known.join(", ")
            ))
        })
    }
}

/// Links all of WASI 0.2, because language runtimes import far more than they use. An instance's
/// [`StoreData`] decides what it may do with those imports.
pub(crate) fn linker(engine: &Engine) -> wasmtime::Result<Linker<StoreData>> {
    let mut linker = Linker::new(engine);
    wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
    host::link(&mut linker)?;
    // A capability may replace wasmtime's implementation of a WASI interface.
    linker.allow_shadowing(true);
    link_all(&mut linker)?;
    Ok(linker)
}
