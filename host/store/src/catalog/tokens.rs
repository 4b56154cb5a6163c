//! The API tokens of tenants.

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::Time;

use super::tenants::Tenant;
use crate::Result;

/// Adds, finds and revokes tokens.
#[async_trait]
pub trait Tokens: Send + Sync {
    /// Adds the token. False if its tenant does not exist.
    async fn add_token(&self, token: &Token) -> Result<bool>;

    /// The valid token with this hash, and its tenant.
    async fn token(&self, hash: &str) -> Result<Option<(Token, Tenant)>>;

    /// The valid tokens of one tenant or of all, by tenant and then by age.
    async fn tokens(&self, tenant: Option<&str>) -> Result<Vec<Token>>;

    /// Removes the token. False if there was none with this id.
    async fn revoke_token(&self, id: &str) -> Result<bool>;
}

/// The right to act as a tenant.
#[derive(Clone, Debug, PartialEq)]
pub struct Token {
    /// Names it in lists and logs. It is not secret.
    pub id: Name,
    /// The hash of its text, which is never stored.
    pub hash: Name,
    /// Whose it is.
    pub tenant: Name,
    /// What the operator calls it.
    pub label: String,
    /// Whether it can only look.
    pub is_read_only: bool,
    /// When it was made.
    pub created: Time,
}
