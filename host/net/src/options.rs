//! How connections are made.

use crate::{AddressPolicy, Authorities};

/// The HTTP version to use.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    /// HTTP/2 if ALPN selects it, and otherwise HTTP/1.1.
    #[default]
    Auto,
    /// HTTP/1.1.
    Http1,
    /// HTTP/2, even without TLS.
    Http2,
}

/// How to connect. Two requests share a connection only if these are equal. By default, only public
/// addresses are allowed.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct ConnectOptions {
    /// Which addresses may be dialled.
    pub addresses: AddressPolicy,
    /// The HTTP version to use.
    pub protocol: Protocol,
    /// The certificates to trust, if not the system's.
    pub authorities: Option<Authorities>,
}
