//! What a run's plugins may reach, and how much they may use.

use backstitch_runtime as runtime;
use serde::{Deserialize, Serialize};

use crate::Error;

/// What a run's plugins may reach. By default that is clocks, randomness and nothing else.
///
/// Each method takes the value of the command's flag of the same name. A run remembers its grants,
/// but never the value of a secret. Deserialising refuses a kind of grant that this version does
/// not know, so that none is dropped in silence.
///
/// ```
/// let grants = backstitch::Grants::new()
///     .allow_dir("data=./files:ro")?
///     .allow_http("https://*.example.com")?
///     .secret("PAY_TOKEN")?;
/// # Ok::<(), backstitch::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Grants(pub(crate) runtime::Grants);

impl Grants {
    /// No grants.
    pub fn new() -> Self {
        Self::default()
    }

    /// `NAME=PATH[:ro]`: the folder PATH, which plugins see as `/NAME`.
    pub fn allow_dir(self, grant: &str) -> Result<Self, Error> {
        self.0
            .allow_dir(grant)
            .map(Self)
            .map_err(Error::from_runtime)
    }

    /// An origin, such as `https://api.example.com`, `https://*.example.com` or `http://127.0.0.1:8080`.
    pub fn allow_http(self, origin: &str) -> Result<Self, Error> {
        self.0
            .allow_http(origin)
            .map(Self)
            .map_err(Error::from_runtime)
    }

    /// `http://NAME/…`, which goes where the engine's [configuration](crate::EngineBuilder::config) says.
    pub fn allow_service(self, name: &str) -> Result<Self, Error> {
        self.0
            .allow_service(name)
            .map(Self)
            .map_err(Error::from_runtime)
    }

    /// `NAME=@FILE`, or just `NAME` for one from [`EngineBuilder::secret`](crate::EngineBuilder::secret)
    /// or else the environment. It is read whenever the run is started, resumed or undone.
    pub fn secret(self, grant: &str) -> Result<Self, Error> {
        self.0.secret(grant).map(Self).map_err(Error::from_runtime)
    }
}

/// How much one call may use. No limit ever blocks a rollback.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Limits(pub(crate) runtime::Limits);

impl Limits {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Bytes in all of a call's memories together. Default 256MiB; past it, `memory_limit`.
    #[must_use]
    pub fn max_memory(self, bytes: u64) -> Self {
        Self(self.0.max_memory(bytes))
    }

    /// Bytes in one value into or out of a step. Default 64MiB; past it, `size_limit`.
    #[must_use]
    pub fn max_value(self, bytes: u64) -> Self {
        Self(self.0.max_value(bytes))
    }
}
