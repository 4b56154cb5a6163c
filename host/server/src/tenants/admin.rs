//! What the operator does to tenants and tokens. It goes straight to the store, and has no route.

use std::sync::Arc;

use backstitch_runtime::Error;
use backstitch_store::{Removal, Tenancy, Token, Usage};
use ring::digest::{SHA256, digest};

use super::{TenantSettings, check_name};
use crate::{now, random};

/// It lets a scanner know a token that has leaked.
const TOKEN_PREFIX: &str = "bst_";

/// Manages the tenants and tokens in a store.
pub struct Admin(Arc<dyn Tenancy>);

impl Admin {
    /// On this store.
    pub fn new(store: Arc<dyn Tenancy>) -> Self {
        Self(store)
    }

    /// Adds a tenant, with no token yet.
    pub async fn add_tenant(&self, name: &str, settings: &TenantSettings) -> Result<(), Error> {
        check_name("tenant", name)?;
        match self.0.add_tenant(&settings.to_record(name, now())?).await? {
            true => Ok(()),
            false => Err(Error::Refused(format!(
                "there is a tenant {name} already; change it with `tenant set`, or give it a token with `token add`"
            ))),
        }
    }

    /// Changes a tenant's settings. `change` is called again if someone else changes them meanwhile.
    pub async fn change_tenant<E: From<Error>>(
        &self,
        name: &str,
        change: impl Fn(&mut TenantSettings) -> Result<(), E>,
    ) -> Result<(), E> {
        loop {
            let old = self
                .0
                .tenant(name)
                .await
                .map_err(Error::from)?
                .ok_or_else(|| no_such_tenant(name))?;
            let mut settings = TenantSettings::read(&old)?;
            change(&mut settings)?;
            if self
                .0
                .change_tenant(&settings.to_record(name, old.created)?, &old.settings)
                .await
                .map_err(Error::from)?
            {
                return Ok(());
            }
        }
    }

    /// Each tenant's name, settings and usage.
    pub async fn tenants(&self) -> Result<Vec<(String, TenantSettings, Usage)>, Error> {
        let mut all = Vec::new();
        for tenant in self.0.tenants().await? {
            all.push((
                tenant.name.to_string(),
                TenantSettings::read(&tenant)?,
                self.0.usage(&tenant.name).await?,
            ));
        }
        Ok(all)
    }

    /// Removes a tenant and all that it has.
    pub async fn remove_tenant(&self, name: &str, force: bool) -> Result<(), Error> {
        // The empty name is that of the operator's own runs.
        check_name("tenant", name)?;
        match self.0.remove_tenant(name, force).await? {
            Removal::Removed => Ok(()),
            Removal::Unknown => Err(no_such_tenant(name)),
            Removal::Busy(runs) => Err(Error::Refused(format!(
                "{runs} of the runs of {name} have not finished, and could never be undone; finish or undo them, or pass --force"
            ))),
        }
    }

    /// Makes a token, and gives its text, which cannot be had again.
    pub async fn add_token(
        &self,
        tenant: &str,
        label: &str,
        is_read_only: bool,
    ) -> Result<String, Error> {
        let id = hex::encode(random::<6>()?);
        let text = format!("{TOKEN_PREFIX}{id}_{}", hex::encode(random::<32>()?));
        let token = Token {
            id: id.into(),
            hash: hash_token(&text).into(),
            tenant: tenant.into(),
            label: label.into(),
            is_read_only,
            created: now(),
        };
        self.0
            .add_token(&token)
            .await?
            .then_some(text)
            .ok_or_else(|| no_such_tenant(tenant))
    }

    /// The tokens of one tenant, or of all.
    pub async fn tokens(&self, tenant: Option<&str>) -> Result<Vec<Token>, Error> {
        if let Some(name) = tenant {
            self.0
                .tenant(name)
                .await?
                .ok_or_else(|| no_such_tenant(name))?;
        }
        Ok(self.0.tokens(tenant).await?)
    }

    /// Takes a token's id, or its text.
    pub async fn revoke_token(&self, token: &str) -> Result<(), Error> {
        let id = token
            .strip_prefix(TOKEN_PREFIX)
            .and_then(|rest| rest.split('_').next())
            .unwrap_or(token);
        match self.0.revoke_token(id).await? {
            true => Ok(()),
            false => Err(Error::NotFound(format!(
                "there is no token `{id:.12}`; `token list` shows their ids"
            ))),
        }
    }
}

/// A token is 256 random bits, so a slow hash would add nothing.
pub fn hash_token(text: &str) -> String {
    hex::encode(digest(&SHA256, text.as_bytes()))
}

fn no_such_tenant(name: &str) -> Error {
    Error::NotFound(format!(
        "there is no tenant `{name}`; `tenant list` shows those in this store"
    ))
}
