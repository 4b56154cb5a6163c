//! Outgoing HTTP for plugins and the gateway: address policy, TLS, connection pools and named services.
//!
//! A [`Sender`] sends a request to a host, and never follows redirects. A
//! [`ServiceRegistry`](services::ServiceRegistry) sends one to a healthy target of a service that
//! the operator's [configuration file](config) describes.
//!
//! This crate is an internal part of `backstitch`.

pub mod config;
pub mod services;

mod address;
mod connect;
mod error;
mod goaway;
mod options;
mod pool;
mod replay;
mod send;
mod tasks;
mod tls;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use address::AddressPolicy;
pub use connect::Network;
pub use error::{SendError, SendErrorKind};
use http::{Request, Response};
pub use options::{ConnectOptions, Protocol};
pub use pool::Connections;
pub use replay::Replay;
pub use send::{Sender, Timeouts, announce_body};
pub use tls::Authorities;

/// Any error.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A body that streams.
pub type Body = http_body_util::combinators::UnsyncBoxBody<bytes::Bytes, BoxError>;

/// Routes a plugin's request for `http://NAME/` to a target of that service.
#[async_trait::async_trait]
pub trait ServiceRouter: Send + Sync {
    /// Sends a request to one of the service's targets. `run` is the calling run's id. Errors never
    /// name a target's address, since tenants read them.
    async fn send(
        &self,
        service: &str,
        run: &str,
        request: Request<Body>,
        timeouts: Timeouts,
        connections: &Connections,
    ) -> Result<Response<Body>, SendError>;
}

/// A response extension with the secrets that were added to the request. They must be masked before
/// a plugin sees the response.
#[derive(Clone)]
pub struct Credentials(pub Arc<[String]>);

/// Whether a service may have this name. It must be a valid host name, and not an IP address.
pub fn is_service_name(name: &str) -> bool {
    let is_plain = |c: char| matches!(c, 'a'..='z' | '0'..='9' | '-' | '_');
    name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.chars().all(is_plain)
        && name.len() <= 63
        && name != "localhost"
}

/// The rule that [`is_service_name`] checks, for error messages.
pub const SERVICE_NAME_RULE: &str = "a service's name is up to 63 lower-case letters, digits, `-` and `_`, starts with a letter, and is not `localhost`";

/// Headers that apply to a single connection, and so are never forwarded.
pub const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "http2-settings",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// Ignores poisoning, so that one request's panic does not spread to the others.
fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
