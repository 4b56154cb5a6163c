//! Tenants: what the operator says of them, and what they can do.

mod admin;
mod limiter;
mod settings;
mod tenant;

pub use admin::Admin;
pub(crate) use admin::hash_token;
pub(crate) use limiter::RequestLimiter;
pub use settings::{Quotas, TenantSettings};
pub use tenant::Tenant;

/// Names of tenants and workflows go in URLs, logs and labels.
pub(crate) fn check_name(what: &str, name: &str) -> Result<(), backstitch_runtime::Error> {
    let is_plain = name
        .chars()
        .all(|c| c.is_alphanumeric() || "-_.".contains(c));
    if is_plain && name.len() <= 128 && !name.is_empty() && !name.starts_with(['.', '-']) {
        return Ok(());
    }
    Err(backstitch_runtime::Error::Invalid(format!(
        "{name:.128?} cannot name a {what}; use up to 128 letters, digits, `-`, `_` and `.`, starting with neither `-` nor `.`"
    )))
}
