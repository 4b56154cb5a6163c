//! Grants, secrets and limits, made ready for calls.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use backstitch_net::{Sender, Terms};
use wasmtime_wasi::filesystem::WasiFilesystemCtx;
use wasmtime_wasi::{FsPerms, WasiCtx};

use crate::{Connections, GrantError, Grants, Limits, Masker};

/// The values of secrets, by name. Clones share them, and `Debug` shows only the names.
#[derive(Clone, Default)]
pub struct Secrets {
    values: Arc<BTreeMap<String, String>>,
    masker: Masker,
}

impl Secrets {
    /// Takes names with their values.
    pub fn new(values: impl IntoIterator<Item = (String, String)>) -> Self {
        let values: BTreeMap<_, _> = values.into_iter().collect();
        Self {
            masker: Masker::new(values.values()),
            values: Arc::new(values),
        }
    }

    /// Hides all of these values.
    pub fn masker(&self) -> &Masker {
        &self.masker
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.values.keys()).finish()
    }
}

/// Everything a call may reach, and how much it may use. Clones share it.
#[derive(Clone)]
pub struct Access(Arc<Inner>);

struct Inner {
    grants: Grants,
    secrets: Secrets,
    limits: Limits,
    filesystem: WasiFilesystemCtx,
    /// Tells a folder from another that later took its path.
    folder_ids: Vec<(u64, u64)>,
    connections: Connections,
    sender: OnceLock<Sender>,
}

impl Access {
    /// Opens the granted folders. A plugin can read only those `secrets` that `grants` names, but
    /// all of them are masked.
    pub fn new(
        grants: Grants,
        secrets: &Secrets,
        limits: Limits,
        connections: &Connections,
    ) -> Result<Self, GrantError> {
        // Making one seeds two random generators.
        let mut wasi = None;
        let mut folder_ids = Vec::new();
        for dir in grants.effective_dirs() {
            let perms = if dir.read_only {
                FsPerms::ReadOnly
            } else {
                FsPerms::ReadWrite
            };
            wasi.get_or_insert_with(WasiCtx::builder)
                .preopened_dir(&dir.path, format!("/{}", dir.name), perms)
                .map_err(|error| dir.cannot_open(&error.root_cause()))?;
            folder_ids.extend(dir.id());
        }
        Ok(Self(Arc::new(Inner {
            filesystem: wasi
                .map(|mut wasi| wasi.build().filesystem().clone())
                .unwrap_or_default(),
            folder_ids,
            grants,
            secrets: secrets.clone(),
            limits,
            connections: connections.clone(),
            sender: OnceLock::new(),
        })))
    }

    pub(crate) fn nothing(limits: Limits, connections: Connections) -> Self {
        Self(Arc::new(Inner::nothing(limits, connections)))
    }

    /// What is granted.
    pub fn grants(&self) -> &Grants {
        &self.0.grants
    }

    /// How much one call may use.
    pub fn limits(&self) -> &Limits {
        &self.0.limits
    }

    /// Finds every secret's value. A call needs [its own](Masker::for_call).
    pub fn masker(&self) -> &Masker {
        self.0.secrets.masker()
    }

    /// The value of a granted secret. The error says how to grant it.
    pub fn secret(&self, name: &str) -> Result<&str, GrantError> {
        let granted = self.0.grants.secrets.iter().any(|granted| granted == name);
        let value = self.0.secrets.values.get(name).filter(|_| granted);
        value
            .map(String::as_str)
            .ok_or_else(|| self.0.grants.deny_secret(name))
    }

    /// The granted secrets, each with its name.
    pub fn secrets(&self) -> impl Iterator<Item = (&str, &str)> {
        let names = self.0.grants.secrets.iter();
        names.filter_map(|name| Some((name.as_str(), self.secret(name).ok()?)))
    }

    pub(crate) fn filesystem(&self) -> &WasiFilesystemCtx {
        &self.0.filesystem
    }

    pub(crate) fn connections(&self) -> &Connections {
        &self.0.connections
    }

    /// Reaches only the addresses that are public or granted.
    pub(crate) fn sender(&self) -> &Sender {
        self.0.sender.get_or_init(|| {
            self.0.connections.sender(Terms {
                addresses: self.0.grants.addresses(),
                ..Terms::default()
            })
        })
    }
}

/// Two are equal only if an instance used under one may be used under the other.
impl PartialEq for Access {
    fn eq(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.0, &other.0);
        Arc::ptr_eq(ours, theirs)
            || (
                &ours.grants,
                &ours.secrets.values,
                &ours.limits,
                &ours.folder_ids,
            ) == (
                &theirs.grants,
                &theirs.secrets.values,
                &theirs.limits,
                &theirs.folder_ids,
            )
    }
}

impl Inner {
    fn nothing(limits: Limits, connections: Connections) -> Self {
        Self {
            grants: Grants::default(),
            secrets: Secrets::default(),
            limits,
            filesystem: WasiFilesystemCtx::default(),
            folder_ids: Vec::new(),
            connections,
            sender: OnceLock::new(),
        }
    }
}

impl fmt::Debug for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Access")
            .field("grants", self.grants())
            .field("limits", self.limits())
            .finish_non_exhaustive()
    }
}
