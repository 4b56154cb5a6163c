//! TLS for every connection that Backstitch makes or accepts: rustls, extended to take the
//! certificates that OpenSSL's tools make and that curl and `psql` accept.
//!
//! This crate is an internal part of `backstitch`.

mod certificate;
mod chain;
mod curves;
mod identity;
mod trust;
mod verifier;

pub use curves::cryptography;
pub use identity::{Identity, read_certificates};
pub use trust::Trust;
pub use verifier::Verifier;

/// The settings of an HTTPS client.
pub fn https_client(trust: Trust, identity: Option<Identity>) -> rustls::ClientConfig {
    Verifier::https(trust)
        .into_client(rustls::DEFAULT_VERSIONS, identity)
        .expect("the provider has ciphers for the default versions")
}

/// The settings of an HTTPS server that asks clients for no certificate.
pub fn https_server(identity: Identity) -> rustls::ServerConfig {
    rustls::ServerConfig::builder_with_provider(cryptography().into())
        .with_safe_default_protocol_versions()
        .expect("the provider has ciphers for the default versions")
        .with_no_client_auth()
        .with_cert_resolver(identity.into_resolver())
}
