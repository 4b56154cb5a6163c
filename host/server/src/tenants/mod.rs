//! Tenants: what the operator says of them, and what they can do.

mod admin;
mod allowance;
mod settings;
mod tenant;
mod vault;

pub use admin::Admin;
pub(crate) use admin::hash_token;
pub(crate) use allowance::Allowance;
pub use settings::{Quotas, Settings};
pub use tenant::Tenant;
pub use vault::Vault;

/// Names of tenants and workflows go in URLs, logs and labels.
pub(crate) fn check_name(what: &str, name: &str) -> Result<(), backstitch::Error> {
    let is_plain = name
        .chars()
        .all(|c| c.is_alphanumeric() || "-_.".contains(c));
    if is_plain && name.len() <= 128 && !name.is_empty() && !name.starts_with(['.', '-']) {
        return Ok(());
    }
    Err(backstitch::Error::Invalid(format!(
        "{name:.128?} cannot name a {what}; use up to 128 letters, digits, `-`, `_` and `.`, starting with neither `-` nor `.`"
    )))
}
