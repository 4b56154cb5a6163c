//! Says what was denied and how to allow it. A flag ends its line, ready to be pasted.

use std::net::SocketAddr;

use super::{DirGrant, GrantError, Grants, Narrowing, Origin};

impl Grants {
    /// `http://payments` may be a service or a host, until the operator grants it as one.
    pub(crate) fn deny_origin(&self, origin: &Origin) -> String {
        match origin.service() {
            Some(name) if self.operator().has_service(name) => self.deny_service(name),
            Some(name) if !self.operator().covers(origin) => format!(
                "{}\nif it is a host and no service: {}",
                self.deny_service(name),
                self.deny_host(origin)
            ),
            _ => self.deny_host(origin),
        }
    }

    fn deny_service(&self, name: &str) -> String {
        let flag = (!self.operator().has_service(name)).then(|| flag("--allow-service", &name));
        self.deny(
            &format!("the service {name}"),
            flag,
            |it| it.allows_service(name),
            "services",
            &name,
        )
    }

    fn deny_host(&self, origin: &Origin) -> String {
        let flag = (!self.operator().covers(origin)).then(|| flag("--allow-http", origin));
        self.deny(
            &origin.to_string(),
            flag,
            |it| it.allows_origin(origin),
            "http",
            origin,
        )
    }

    pub(crate) fn deny_address(origin: &Origin, address: SocketAddr) -> String {
        format!(
            "{origin} resolves to {}, which is not a public address; allow that too with {}",
            address.ip(),
            flag("--allow-http", &origin.at(address))
        )
    }

    pub(crate) fn deny_secret(&self, name: &str) -> GrantError {
        let granted = |grants: &Self| grants.secrets.iter().any(|it| it == name);
        let (what, flag) = (format!("the secret {name}"), flag("--secret", &name));
        GrantError(if granted(self) {
            format!("{what} has no value; supply it with {flag}")
        } else {
            let flag = (!granted(self.operator())).then_some(flag);
            self.deny(&what, flag, |it| it.allows_secret(name), "secrets", &name)
        })
    }

    pub(crate) fn deny_dir(&self, name: &str) -> String {
        let flag = self
            .operator()
            .dir(name)
            .is_none()
            .then(|| flag("--allow-dir", &format!("{name}=PATH")));
        self.deny(
            &format!("the folder /{name}"),
            flag,
            |it| it.allows_dir(name, false),
            "dirs",
            &name,
        )
    }

    pub(crate) fn deny_write(&self, name: &str) -> String {
        let read_only = self.operator().dir(name).filter(|dir| dir.read_only);
        let flag = read_only.map(|dir| {
            flag(
                "--allow-dir",
                &DirGrant {
                    read_only: false,
                    ..dir.clone()
                },
            )
        });
        self.deny(
            &format!("writing to /{name}"),
            flag,
            |it| it.allows_dir(name, true),
            "dirs",
            &name,
        )
    }

    /// `flag` is what the operator has yet to grant, if anything.
    fn deny(
        &self,
        what: &str,
        flag: Option<String>,
        allows: impl Fn(&Narrowing) -> bool,
        key: &str,
        entry: &dyn std::fmt::Display,
    ) -> String {
        let edit = format!("add `{entry}` to the plugin's `allow.{key}` in the workflow");
        match flag {
            Some(flag) if self.narrowings().all(allows) => {
                format!("{what} is not granted; allow it with {flag}")
            }
            Some(flag) => format!("{what} is not granted; {edit}, and allow it with {flag}"),
            None => format!("{what} is granted, but the workflow's `allow:` leaves it out; {edit}"),
        }
    }
}

/// Quoted where a shell would otherwise act on it, since a plugin chooses part of the value.
fn flag(name: &str, value: &dyn std::fmt::Display) -> String {
    let value = value.to_string();
    if value
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "_-./:=".contains(c))
    {
        format!("{name} {value}")
    } else {
        format!("{name} '{}'", value.replace('\'', r"'\''"))
    }
}
