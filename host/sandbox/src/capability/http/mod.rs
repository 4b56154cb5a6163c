//! `wasi:http`: the one way out to the network.
//!
//! Redirects are not followed here. A guest follows them itself, so each hop is checked anew.

mod address;
mod body;
mod connect;

use std::error::Error as StdError;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::{HeaderValue, Method, Request, Response, header};
use http_body_util::BodyExt;
use hyper_util::client::legacy::connect::capture_connection;
use wasmtime_wasi_http::{
    Error, RequestOptions, WasiBody, WasiHttpCtxView, WasiHttpHooks, WasiHttpView,
};

use self::body::Metered;
pub use self::connect::Connections;
use self::connect::DialError;
pub(crate) use self::connect::{Client, Network};
use crate::instance::State;
use crate::session::{Session, Tally};
use crate::{Access, Grants, Origin};

type Done = Box<dyn Future<Output = Result<(), Error>> + Send>;

impl WasiHttpView for State {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        WasiHttpCtxView {
            ctx: &mut self.http,
            table: &mut self.table,
            hooks: &mut self.session,
        }
    }
}

impl WasiHttpHooks for Session {
    fn send_request(
        &mut self,
        request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Done,
    ) -> Box<dyn Future<Output = Result<(Response<WasiBody>, Done), Error>> + Send> {
        let exchange = self.admit(&request);
        Box::new(async move {
            let response = exchange?.send(request, options.unwrap_or_default()).await?;
            // The pool drives the connection, so there is nothing left to wait for.
            Ok((response, Box::new(async { Ok(()) }) as Done))
        })
    }

    /// Left to the client, which knows whether the connection is HTTP/2 and has no such header.
    fn set_host_header(&mut self) -> bool {
        false
    }

    /// Buffers on the host are outside the memory limit, and each open request has some.
    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        128 << 10
    }
}

impl Session {
    fn admit(&self, request: &Request<WasiBody>) -> Result<Exchange, Error> {
        let origin = Origin::of(request.uri()).ok_or(Error::HttpRequestUriInvalid)?;
        // A tunnel would lead wherever the granted host can reach.
        if request.method() == Method::CONNECT {
            return Err(Error::HttpRequestMethodInvalid);
        }
        let (grants, limit) = (self.access.grants(), self.access.limits().max_http_requests);
        if !grants.covers(&origin) {
            self.tally.hint(grants.deny_origin(&origin));
            return Err(Error::HttpRequestDenied);
        }
        if self.tally.http_requests.load(Relaxed) >= limit {
            self.tally.hint(format!(
                "one call may make {limit} HTTP requests; spread them over a `map`"
            ));
            return Err(Error::HttpRequestDenied);
        }
        self.tally.http_requests.fetch_add(1, Relaxed);
        self.tally.http_unanswered.fetch_add(1, Relaxed);
        Ok(Exchange {
            origin,
            access: self.access.clone(),
            tally: self.tally.clone(),
        })
    }
}

/// An admitted request, until it is answered or abandoned.
struct Exchange {
    origin: Origin,
    access: Access,
    tally: Arc<Tally>,
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.tally.http_unanswered.fetch_sub(1, Relaxed);
    }
}

impl Exchange {
    async fn send(
        self,
        mut request: Request<WasiBody>,
        options: RequestOptions,
    ) -> Result<Response<WasiBody>, Error> {
        // `Host` may be signed, so it must be as written. The client would drop a default port.
        let written = request
            .uri()
            .authority()
            .filter(|it| it.port().is_some() && self.origin.has_default_port());
        if let Some(host) =
            written.and_then(|authority| HeaderValue::from_str(authority.as_str()).ok())
        {
            request.headers_mut().insert(header::HOST, host);
        }
        let limit = self.access.limits().max_http_bytes;
        let mut request = request.map(|body| Metered::sent(body, self.tally.clone(), limit));

        let mut connection = capture_connection(&mut request);
        let mut response = pin!(self.access.client().request(request));
        let connecting = async {
            tokio::select! {
                response = &mut response => Some(response),
                () = async { connection.wait_for_connection_metadata().await; } => None,
            }
        };
        let response = match within(options.connect_timeout, connecting)
            .await
            .ok_or(Error::ConnectionTimeout)?
        {
            Some(response) => response,
            None => within(options.first_byte_timeout, response)
                .await
                .ok_or(Error::ConnectionReadTimeout)?,
        };
        Ok(response.map_err(|error| self.explain(&error))?.map(|body| {
            let body = body
                .map_err(|_| Error::HttpResponseIncomplete)
                .boxed_unsync();
            Metered::received(
                body,
                self.tally.clone(),
                limit,
                options.between_bytes_timeout,
            )
            .boxed_unsync()
        }))
    }

    /// The closest WASI error. What its code cannot say goes into a hint.
    fn explain(&self, error: &(dyn StdError + 'static)) -> Error {
        let origin = &self.origin;
        let mut code = Error::HttpProtocolError;
        for cause in std::iter::successors(Some(error), |&error| cause_of(error)) {
            if let Some(dial) = cause.downcast_ref::<DialError>() {
                let (hint, code) = match dial {
                    DialError::NotPublic(address) => (
                        Grants::deny_address(origin, *address),
                        Error::HttpRequestDenied,
                    ),
                    DialError::Dns(_) => (
                        format!("{origin}: {dial}"),
                        Error::DnsError {
                            rcode: None,
                            info_code: None,
                        },
                    ),
                    DialError::Roots(_) => {
                        (format!("{origin}: {dial}"), Error::TlsCertificateError)
                    }
                };
                self.tally.hint(hint);
                return code;
            } else if let Some(tls) = cause.downcast_ref::<rustls::Error>() {
                if !matches!(tls, rustls::Error::InvalidCertificate(_)) {
                    self.tally.hint(format!("{origin}: TLS failed: {tls}"));
                    return Error::TlsProtocolError;
                }
                self.tally.hint(format!(
                    "{origin}: {tls}; to trust a private authority, set SSL_CERT_FILE"
                ));
                return Error::TlsCertificateError;
            } else if let Some(Error::HttpRequestBodySize(size)) = cause.downcast_ref() {
                return Error::HttpRequestBodySize(*size);
            } else if cause
                .downcast_ref()
                .is_some_and(hyper::Error::is_incomplete_message)
            {
                code = Error::ConnectionTerminated;
            } else if let Some(io) = cause.downcast_ref::<io::Error>() {
                code = match io.kind() {
                    io::ErrorKind::ConnectionRefused => Error::ConnectionRefused,
                    io::ErrorKind::TimedOut => Error::ConnectionTimeout,
                    io::ErrorKind::HostUnreachable
                    | io::ErrorKind::NetworkUnreachable
                    | io::ErrorKind::AddrNotAvailable => Error::DestinationIpUnroutable,
                    _ => Error::ConnectionTerminated,
                };
            }
        }
        code
    }
}

/// Like `source`, but does not skip the error that an `io::Error` wraps.
fn cause_of<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a (dyn StdError + 'static)> {
    match error.downcast_ref::<io::Error>() {
        Some(io) => io.get_ref().map(|inner| inner as _),
        None => error.source(),
    }
}

async fn within<F: Future>(limit: Option<Duration>, work: F) -> Option<F::Output> {
    match limit {
        Some(limit) => tokio::time::timeout(limit, work).await.ok(),
        None => Some(work.await),
    }
}
