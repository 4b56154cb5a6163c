//! What a run's plugins may reach, and how much they may use.

use std::collections::BTreeMap;
use std::path::PathBuf;

use backstitch_sandbox::GrantKind;
use serde::{Deserialize, Serialize};

use crate::Error;

/// What a run's plugins may reach. By default that is clocks, randomness and nothing else.
///
/// Each method takes the value of the command's flag of the same name. A run remembers its grants,
/// but never the value of a secret.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Grants {
    #[serde(flatten)]
    pub(crate) sandbox: backstitch_sandbox::Grants,
    /// The path of each secret that is read from a file.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) secret_files: BTreeMap<String, PathBuf>,
    /// The configuration file that describes the granted services. It is set when a run starts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) config: Option<PathBuf>,
}

impl Grants {
    /// No grants.
    pub fn new() -> Self {
        Self::default()
    }

    /// `NAME=PATH[:ro]`: the folder PATH, which plugins see as `/NAME`.
    pub fn allow_dir(self, grant: &str) -> Result<Self, Error> {
        self.with(GrantKind::Dirs, grant)
    }

    /// An origin, such as `https://api.example.com`, `https://*.example.com` or `http://127.0.0.1:8080`.
    pub fn allow_http(self, origin: &str) -> Result<Self, Error> {
        self.with(GrantKind::Http, origin)
    }

    /// `http://NAME/…`, which goes where the config file says.
    pub fn allow_service(self, name: &str) -> Result<Self, Error> {
        self.with(GrantKind::Services, name)
    }

    /// `NAME=@FILE`, or just `NAME` for one from the [settings](crate::Settings::secrets)
    /// or else the environment. It is read whenever the run is started, resumed or undone.
    pub fn secret(self, grant: &str) -> Result<Self, Error> {
        let (name, source) = grant
            .split_once('=')
            .map_or((grant, None), |(name, source)| (name, Some(source)));
        let mut grants = self.with(GrantKind::Secrets, name)?;
        if let Some(source) = source {
            // What follows the `=` may be the value, so it is never quoted.
            let file = source.strip_prefix('@').and_then(|file| std::path::absolute(file).ok()).ok_or_else(|| {
                Error::Invalid(format!("a secret's value is never given directly; set the variable {name}, or write {name}=@FILE"))
            })?;
            grants.secret_files.insert(name.into(), file);
        }
        Ok(grants)
    }

    /// The grants of each kind.
    pub fn by_kind(&self) -> &backstitch_sandbox::Grants {
        &self.sandbox
    }

    /// Like [`by_kind`](Self::by_kind), for editing a tenant's grants.
    pub fn by_kind_mut(&mut self) -> &mut backstitch_sandbox::Grants {
        &mut self.sandbox
    }

    fn with(mut self, kind: GrantKind, text: &str) -> Result<Self, Error> {
        self.sandbox.add(kind, text).map_err(Error::invalid)?;
        Ok(self)
    }
}

/// Why a run's stored header could not be read. Only an error in its grants, such as an unknown
/// kind, is quoted, since an error in another field might quote a sensitive input.
pub(crate) fn why_header_is_unreadable(header: &str) -> String {
    #[derive(Deserialize)]
    struct Header {
        grants: serde_json::Value,
    }
    let error = serde_json::from_str::<Header>(header)
        .ok()
        .and_then(|header| Grants::deserialize(header.grants).err());
    match error {
        Some(error) => format!("its header cannot be read: {error}"),
        None => "its header cannot be read".into(),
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

    /// The most bytes of memory that one call may use.
    pub fn memory_per_call(self) -> u64 {
        self.0.max_memory
    }

    /// These limits, with the memory and value limits raised to their defaults if they are lower.
    pub(crate) fn at_least_default(self) -> Self {
        let default = Self::default().0;
        self.max_memory(self.0.max_memory.max(default.max_memory))
            .max_value(self.0.max_value.max(default.max_value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_grants_keep_their_released_form() {
        let stored = r#"{"dirs":[],"http":[],"services":["pay"],"secrets":["A"],"secret_files":{"A":"/a"},"config":"/c"}"#;
        let grants: Grants = serde_json::from_str(stored).unwrap();
        assert_eq!(serde_json::to_string(&grants).unwrap(), stored);
    }

    #[test]
    fn a_header_with_an_unknown_kind_of_grant_says_so() {
        let why = why_header_is_unreadable(r#"{"grants":{"dirs":[],"printers":["hall"]}}"#);
        assert!(why.contains("`printers` is not a kind of grant"), "{why}");
        let why = why_header_is_unreadable(r#"{"grants":{},"setup":"sensitive"}"#);
        assert_eq!(why, "its header cannot be read");
    }
}
