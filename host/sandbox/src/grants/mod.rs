//! What the operator allows, and what a workflow narrows that to.

mod denial;
mod dir;
mod origin;

use std::sync::Arc;

use backstitch_net::AddressPolicy;
use serde::{Deserialize, Serialize};

pub use dir::DirGrant;
use origin::HostPattern;
pub use origin::Origin;

/// A grant that is malformed, unusable or missing. The message names the cause and the cure.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct GrantError(String);

/// What a plugin may reach. It holds no secret's value, so a run can store it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Grants {
    /// From `--allow-dir`. Of two with the same name, the later counts.
    pub dirs: Vec<DirGrant>,
    /// From `--allow-http`.
    pub http: Vec<Origin>,
    /// From `--allow-service`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub services: Vec<String>,
    /// The names from `--secret`.
    pub secrets: Vec<String>,
    /// How these came to be, so that a denial can say who must allow what.
    #[serde(skip)]
    narrowing: Option<Arc<Narrowing>>,
}

/// A workflow's `allow:`, and the grants it was applied to.
#[derive(Debug, PartialEq, Eq)]
struct Narrowing {
    from: Grants,
    dirs: Option<Vec<String>>,
    http: Option<Vec<Origin>>,
    services: Option<Vec<String>>,
    secrets: Option<Vec<String>>,
}

impl Narrowing {
    fn allows_dir(&self, name: &str, write: bool) -> bool {
        let allows = |it: &String| it == name || (!write && it.strip_suffix(":ro") == Some(name));
        self.dirs
            .as_ref()
            .is_none_or(|dirs| dirs.iter().any(allows))
    }

    fn allows_origin(&self, origin: &Origin) -> bool {
        self.http
            .as_ref()
            .is_none_or(|http| http.iter().any(|it| it.covers(origin)))
    }

    fn allows_service(&self, name: &str) -> bool {
        is_listed(self.services.as_deref(), name)
    }

    fn allows_secret(&self, name: &str) -> bool {
        is_listed(self.secrets.as_deref(), name)
    }
}

/// No list at all leaves nothing out.
fn is_listed(names: Option<&[String]>, name: &str) -> bool {
    names.is_none_or(|names| names.iter().any(|it| it == name))
}

impl Grants {
    /// What the operator granted.
    pub fn new(dirs: Vec<DirGrant>, http: Vec<Origin>, secrets: Vec<String>) -> Self {
        Self {
            dirs,
            http,
            secrets,
            ..Self::default()
        }
    }

    /// What is left under a workflow's `allow:`. `None` leaves that kind of grant as it is. A
    /// folder is listed as `NAME`, or as `NAME:ro` to give up writing.
    #[must_use]
    pub fn narrow(
        &self,
        dirs: Option<&[String]>,
        http: Option<&[Origin]>,
        services: Option<&[String]>,
        secrets: Option<&[String]>,
    ) -> Self {
        let allow = Narrowing {
            from: self.clone(),
            dirs: dirs.map(<[_]>::to_vec),
            http: http.map(<[_]>::to_vec),
            services: services.map(<[_]>::to_vec),
            secrets: secrets.map(<[_]>::to_vec),
        };
        let dirs = self
            .effective_dirs()
            .filter(|dir| allow.allows_dir(&dir.name, false))
            .map(|dir| DirGrant {
                read_only: dir.read_only || !allow.allows_dir(&dir.name, true),
                ..dir.clone()
            });
        // Either side may hold the wildcard; the narrower of each pair is what both allow.
        let granted = self
            .http
            .iter()
            .filter(|origin| allow.allows_origin(origin));
        let listed = http
            .unwrap_or_default()
            .iter()
            .filter(|it| self.covers(it) && !self.http.contains(it));
        Self {
            dirs: dirs.collect(),
            http: granted.chain(listed).cloned().collect(),
            services: self
                .services
                .iter()
                .filter(|name| allow.allows_service(name))
                .cloned()
                .collect(),
            secrets: self
                .secrets
                .iter()
                .filter(|name| allow.allows_secret(name))
                .cloned()
                .collect(),
            narrowing: Some(Arc::new(allow)),
        }
    }

    pub(crate) fn covers(&self, origin: &Origin) -> bool {
        self.http.iter().any(|granted| granted.covers(origin))
    }

    pub(crate) fn has_service(&self, name: &str) -> bool {
        self.services.iter().any(|granted| granted == name)
    }

    /// A workflow narrows names. Where they lead is for the operator alone to know.
    pub(crate) fn addresses(&self) -> AddressPolicy {
        let mut policy = AddressPolicy::default();
        for origin in &self.operator().http {
            match &origin.host {
                HostPattern::Address(address) => policy.grant(*address, origin.port),
                HostPattern::Name(name) if name == "localhost" => {
                    policy.grant_loopback(origin.port)
                }
                HostPattern::Name(_) | HostPattern::ChildOf(_) => {}
            }
        }
        policy
    }

    pub(crate) fn dir(&self, name: &str) -> Option<&DirGrant> {
        self.dirs.iter().rfind(|dir| dir.name == name)
    }

    pub(crate) fn effective_dirs(&self) -> impl Iterator<Item = &DirGrant> {
        self.dirs
            .iter()
            .filter(|&dir| self.dir(&dir.name).is_some_and(|it| std::ptr::eq(it, dir)))
    }

    /// The grants before any workflow narrowed them.
    pub(crate) fn operator(&self) -> &Self {
        self.narrowings()
            .last()
            .map_or(self, |narrowing| &narrowing.from)
    }

    fn narrowings(&self) -> impl Iterator<Item = &Narrowing> {
        std::iter::successors(self.narrowing.as_deref(), |it| it.from.narrowing.as_deref())
    }
}
