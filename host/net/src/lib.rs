//! The one way out to the network, for plugins and for the gateway.
//!
//! Redirects are not followed. This crate is an internal part of `backstitch`.

mod address;
mod connect;
mod error;
mod goaway;
mod pool;
mod replay;
mod send;
mod tasks;
mod tls;

use std::sync::Arc;

pub use address::AddressPolicy;
pub use connect::Network;
pub use error::{Fault, SendError};
use http::{Request, Response};
pub use pool::{Connections, Protocol, Terms};
pub use replay::Replay;
pub use send::{Patience, Sender, announce_body};
pub use tls::Authorities;

/// Any error.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A body that streams.
pub type Body = http_body_util::combinators::UnsyncBoxBody<bytes::Bytes, BoxError>;

/// What stands behind `http://NAME/`.
#[async_trait::async_trait]
pub trait Services: Send + Sync {
    /// Sends a request of the run `run` to one of the service's targets. An error names no address.
    async fn send(
        &self,
        service: &str,
        run: &str,
        request: Request<Body>,
        patience: Patience,
        connections: &Connections,
    ) -> Result<Response<Body>, SendError>;
}

/// An extension of a service's response: secrets that the request carried, and a plugin must not see.
#[derive(Clone)]
pub struct Credentials(pub Arc<[String]>);

/// Whether a service can have this name, which must be a host name and no address.
pub fn is_service_name(name: &str) -> bool {
    let is_plain = |c: char| matches!(c, 'a'..='z' | '0'..='9' | '-' | '_');
    name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.chars().all(is_plain)
        && name.len() <= 63
        && name != "localhost"
}

/// What [`is_service_name`] asks for.
pub const SERVICE_NAME_RULE: &str = "a service's name is up to 63 lower-case letters, digits, `-` and `_`, starts with a letter, and is not `localhost`";
