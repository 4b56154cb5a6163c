//! Why a request got no response.

use std::error::Error;
use std::io;
use std::net::SocketAddr;

use hyper_util::client::legacy;

use crate::goaway::is_retired;
use crate::replay::MAX_COPY;

/// Why a request got no response.
#[derive(Debug, thiserror::Error)]
#[error("{kind}")]
pub struct SendError {
    /// The cause.
    pub kind: SendErrorKind,
    /// Whether the request is known to be unprocessed, so that it is safe to send it elsewhere.
    pub is_unsent: bool,
}

/// The cause of a [`SendError`].
#[derive(Clone, Debug, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum SendErrorKind {
    #[error("{0} is not a public address")]
    NotPublic(SocketAddr),
    #[error("cannot resolve the name: {0}")]
    Dns(String),
    #[error("cannot load the system's certificates ({0}); install them, or set SSL_CERT_FILE")]
    Roots(String),
    #[error("{0}; to trust a private authority or a self-signed certificate, set SSL_CERT_FILE")]
    Certificate(rustls::Error),
    #[error("TLS failed: {0}")]
    Tls(rustls::Error),
    #[error("the connection was refused")]
    Refused,
    #[error("there is no route to the host")]
    Unroutable,
    #[error("connecting took too long")]
    ConnectTimeout,
    #[error("the answer took too long")]
    ReadTimeout,
    #[error("the connection closed early")]
    Terminated,
    #[error("the server kept turning the request away unprocessed; let the step `retry`")]
    Declined,
    #[error(
        "the server turned the request away unprocessed, and its body cannot be sent again, \
         having failed or gone past {}MiB; let the step `retry`",
        MAX_COPY >> 20
    )]
    BodyNotReplayable,
    #[error("the exchange is not valid HTTP")]
    Protocol,
    /// A service has no target to take the request.
    #[error("{0}")]
    Unavailable(String),
}

impl SendErrorKind {
    /// The error for a request that no server has processed.
    pub fn unsent(self) -> SendError {
        SendError {
            kind: self,
            is_unsent: true,
        }
    }

    pub(crate) fn of(error: &(dyn Error + 'static)) -> Self {
        let mut kind = Self::Protocol;
        for cause in causes(error) {
            if let Some(known) = cause.downcast_ref::<Self>() {
                return known.clone();
            } else if let Some(tls) = cause.downcast_ref::<rustls::Error>() {
                return match tls {
                    rustls::Error::InvalidCertificate(_) => Self::Certificate(tls.clone()),
                    _ => Self::Tls(tls.clone()),
                };
            } else if cause
                .downcast_ref::<hyper::Error>()
                .is_some_and(|it| it.is_incomplete_message() || it.is_canceled() || it.is_closed())
            {
                kind = Self::Terminated;
            } else if let Some(io) = cause.downcast_ref::<io::Error>() {
                kind = match io.kind() {
                    io::ErrorKind::ConnectionRefused => Self::Refused,
                    io::ErrorKind::TimedOut => Self::ConnectTimeout,
                    io::ErrorKind::HostUnreachable
                    | io::ErrorKind::NetworkUnreachable
                    | io::ErrorKind::AddrNotAvailable => Self::Unroutable,
                    _ => Self::Terminated,
                };
            }
        }
        kind
    }
}

/// Whether an HTTP/2 server has said that it did not process the request (RFC 9113, 8.7).
pub(crate) fn is_declined(error: &legacy::Error) -> bool {
    causes(error).any(|cause| match cause.downcast_ref::<h2::Error>() {
        // `h2` fails a stream with the server's GOAWAY only if its id is above that frame's last
        // stream id.
        Some(it) => {
            it.is_remote() && (it.is_go_away() || it.reason() == Some(h2::Reason::REFUSED_STREAM))
        }
        None => {
            cause.downcast_ref().is_some_and(hyper::Error::is_canceled)
                && error.connect_info().is_some_and(is_retired)
        }
    })
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| cause_of(error))
}

/// Like `source`, but does not skip the error that an `io::Error` wraps.
fn cause_of<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
    match error.downcast_ref::<io::Error>() {
        Some(io) => io.get_ref().map(|inner| inner as _),
        None => error.source(),
    }
}
