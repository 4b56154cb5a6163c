//! Acts on a stored run as its owner would: with the command, or over HTTP as the tenant.

use serde_json::{Value, json};

use super::cases::{self, Owner};
use super::site::Installation;
use crate::support::node::Client;

/// Each action gives the run once it has come to rest.
#[derive(Clone, Copy)]
pub enum Actor<'a> {
    Command(&'a Installation),
    Tenant(Client<'a>),
}

#[track_caller]
fn command(site: &Installation, words: &str) -> Value {
    let words = format!("{words} --json {}", site.store());
    site.project.run(&words).json()
}

#[track_caller]
fn post(client: Client<'_>, path: &str, body: Value) -> Value {
    client.post(&format!("/v1/{path}?wait=200s"), body).ok()
}

impl Actor<'_> {
    pub fn owner(self) -> Owner {
        match self {
            Self::Command(_) => Owner::Command,
            Self::Tenant(_) => Owner::Tenant,
        }
    }

    /// All of the owner's runs, newest first.
    pub fn runs(self) -> Vec<Value> {
        let runs = match self {
            Self::Command(site) => command(site, "runs"),
            Self::Tenant(client) => client.get("/v1/runs?limit=1000").ok()["runs"].take(),
        };
        serde_json::from_value(runs).unwrap()
    }

    #[track_caller]
    pub fn show(self, id: &str) -> Value {
        match self {
            Self::Command(site) => command(site, &format!("show {id}")),
            Self::Tenant(client) => client.get(&format!("/v1/runs/{id}/details")).ok(),
        }
    }

    /// Asks for a run as it was first asked for, which must attach to it.
    #[track_caller]
    pub fn attach(self, workflow: &str, id: &str, lock: Option<&str>) -> Value {
        match self {
            Self::Command(site) => command(site, &cases::start(Owner::Command, workflow, id, lock)),
            Self::Tenant(client) => {
                let inputs = match lock {
                    Some(lock) => json!({"name": id, "lock": lock}),
                    None => json!({"name": id}),
                };
                let path = format!("workflows/{workflow}/runs");
                post(client, &path, json!({"id": id, "inputs": inputs}))
            }
        }
    }

    #[track_caller]
    pub fn answer(self, correlation_id: &str, payload: Value) -> Value {
        match self {
            Self::Command(site) => command(
                site,
                &format!("resume --correlation {correlation_id} --payload {payload}"),
            ),
            Self::Tenant(client) => post(client, &format!("interrupts/{correlation_id}"), payload),
        }
    }

    #[track_caller]
    pub fn resume(self, id: &str) -> Value {
        match self {
            Self::Command(site) => command(site, &format!("resume {id}")),
            Self::Tenant(client) => post(client, &format!("runs/{id}/resume"), json!({})),
        }
    }

    /// For a run whose process died. A server must take it up unasked.
    #[track_caller]
    pub fn recover(self, id: &str) -> Value {
        match self {
            Self::Command(_) => self.resume(id),
            Self::Tenant(client) => client.wait(id),
        }
    }

    #[track_caller]
    pub fn undo(self, id: &str, skip: &[&str]) -> Value {
        match self {
            Self::Command(site) => {
                let flags = skip.iter().flat_map(|path| [" --skip ", path]);
                command(site, &format!("undo {id}{}", String::from_iter(flags)))
            }
            Self::Tenant(client) => post(client, &format!("runs/{id}/undo"), json!({"skip": skip})),
        }
    }
}
