//! `--secret NAME`: a value that a plugin may read, and that is masked in all that it reports.

use std::borrow::Cow;

use wasmtime::component::Linker;

use super::Capability;
use super::access::Access;
use super::grants::{Grants, flag_hint};
use super::store_data::StoreData;
use crate::{Connections, GrantError};

pub(crate) struct SecretCapability;

impl Capability for SecretCapability {
    const FLAG: &'static str = "--secret";
    const KEPT_IF_UNLISTED: bool = true;
    const STORED_IF_EMPTY: bool = true;

    /// The secret's name.
    type Grant = String;
    /// [`Access`] holds the values, since it masks even those that are not granted.
    type Opened = ();
    type Denied<'a> = &'a str;
    type PerInstance = ();
    type PerCall = ();

    fn parse(name: &str) -> Result<String, GrantError> {
        let is_plain = |c: char| c.is_alphanumeric() || "_-.".contains(c);
        if name.is_empty() || !name.chars().all(is_plain) {
            let rule = "a secret's name is letters, digits, `_`, `-` and `.`, as in PAY_TOKEN";
            return Err(GrantError(rule.into()));
        }
        Ok(name.into())
    }

    fn name(name: &String) -> Cow<'_, str> {
        name.into()
    }

    fn narrow(mut granted: Vec<String>, allowed: &[String]) -> Result<Vec<String>, GrantError> {
        granted.retain(|name| allowed.contains(name));
        Ok(granted)
    }

    fn denial(grants: &Grants, name: &str) -> String {
        if grants.has::<Self>(name) {
            let flag = flag_hint::<Self>(name);
            format!("the secret {name} has no value; supply it with {flag}")
        } else {
            grants.denial_of_name::<Self>("secret", name)
        }
    }

    /// Plugins read secrets through the `host` interface, which is linked as a whole.
    fn link(_: &mut Linker<StoreData>) -> wasmtime::Result<()> {
        Ok(())
    }

    fn open(_: &Grants, _: &Connections) -> Result<(), GrantError> {
        Ok(())
    }
}

impl Grants {
    /// The names of the granted secrets.
    pub fn secrets(&self) -> impl Iterator<Item = &String> {
        self.of::<SecretCapability>()
    }
}

impl Access {
    /// The value of a granted secret. The error says how to grant it.
    pub fn secret(&self, name: &str) -> Result<&str, GrantError> {
        match self.run_secrets().get(name) {
            Some(value) if self.grants().has::<SecretCapability>(name) => Ok(value),
            _ => Err(GrantError(SecretCapability::denial(self.grants(), name))),
        }
    }

    /// The name and value of each granted secret.
    pub fn secrets(&self) -> impl Iterator<Item = (&str, &str)> {
        let names = self.grants().secrets();
        names.filter_map(|name| Some((name.as_str(), self.run_secrets().get(name)?)))
    }
}
