//! What a run's plugins may reach, and how much they may use.

use std::collections::BTreeMap;
use std::path::PathBuf;

use backstitch_gateway::{SERVICE_NAME_RULE, is_service_name};
use serde::{Deserialize, Serialize};

use crate::Error;

/// What a run's plugins may reach. By default that is clocks, randomness and nothing else.
///
/// Each method takes the value of the command's flag of the same name. A run remembers its grants,
/// but never the value of a secret.
///
/// ```
/// let grants = backstitch::Grants::new()
///     .allow_dir("data=./files:ro")?
///     .allow_http("https://*.example.com")?
///     .secret("PAY_TOKEN")?;
/// # Ok::<(), backstitch::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Grants {
    #[serde(flatten)]
    pub(crate) sandbox: backstitch_sandbox::Grants,
    /// Where those secrets are that come from a file.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) secret_files: BTreeMap<String, PathBuf>,
    /// Where its services are described, once a run has these.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) config: Option<PathBuf>,
}

impl Grants {
    /// No grants.
    pub fn new() -> Self {
        Self::default()
    }

    /// `NAME=PATH[:ro]`: the folder PATH, which plugins see as `/NAME`.
    pub fn allow_dir(mut self, grant: &str) -> Result<Self, Error> {
        self.sandbox
            .dirs
            .push(grant.parse().map_err(Error::invalid)?);
        Ok(self)
    }

    /// An origin, such as `https://api.example.com`, `https://*.example.com` or `http://127.0.0.1:8080`.
    pub fn allow_http(mut self, origin: &str) -> Result<Self, Error> {
        self.sandbox
            .http
            .push(origin.parse().map_err(Error::invalid)?);
        Ok(self)
    }

    /// `http://NAME/…`, which goes where the engine's [configuration](crate::EngineBuilder::config) says.
    pub fn allow_service(mut self, name: &str) -> Result<Self, Error> {
        if !is_service_name(name) {
            return Err(Error::invalid(SERVICE_NAME_RULE));
        }
        self.sandbox.services.push(name.into());
        Ok(self)
    }

    #[doc(hidden)]
    pub fn services(&self) -> &[String] {
        &self.sandbox.services
    }

    /// `NAME=@FILE`, or just `NAME` for one from [`EngineBuilder::secret`](crate::EngineBuilder::secret)
    /// or else the environment. It is read whenever the run is started, resumed or undone.
    pub fn secret(mut self, grant: &str) -> Result<Self, Error> {
        let (name, source) = grant
            .split_once('=')
            .map_or((grant, None), |(name, source)| (name, Some(source)));
        if name.is_empty()
            || !name
                .chars()
                .all(|c| c.is_alphanumeric() || "_-.".contains(c))
        {
            return Err(Error::invalid(
                "a secret's name is letters, digits, `_`, `-` and `.`, as in PAY_TOKEN",
            ));
        }
        if let Some(source) = source {
            // What follows the `=` may be the value, so it is never quoted.
            let file = source.strip_prefix('@').and_then(|file| std::path::absolute(file).ok()).ok_or_else(|| {
                Error::Invalid(format!("a secret's value is never given directly; set the variable {name}, or write {name}=@FILE"))
            })?;
            self.secret_files.insert(name.into(), file);
        }
        self.sandbox.secrets.push(name.into());
        Ok(self)
    }
}

/// How much one call may use. No limit ever blocks a rollback.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Limits(pub(crate) backstitch_sandbox::Limits);

impl Limits {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Bytes in all of a call's memories together. Default 256MiB; past it, `memory_limit`.
    #[must_use]
    pub fn max_memory(mut self, bytes: u64) -> Self {
        self.0.max_memory = bytes;
        self
    }

    /// Bytes in one value into or out of a step. Default 64MiB; past it, `size_limit`.
    #[must_use]
    pub fn max_value(mut self, bytes: u64) -> Self {
        self.0.max_value = bytes;
        self
    }

    /// These limits, with none that sizes a value below its default.
    pub(crate) fn at_least_default(self) -> Self {
        let default = Self::default().0;
        self.max_memory(self.0.max_memory.max(default.max_memory))
            .max_value(self.0.max_value.max(default.max_value))
    }
}
