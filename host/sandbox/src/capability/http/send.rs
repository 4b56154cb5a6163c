//! Checks a guest's request against its grants and limits, and sends it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use backstitch_net::{Body, BoxError, SendError, SendErrorKind, Timeouts};
use http::{HeaderValue, Method, Request, Response, header};
use http_body_util::BodyExt;
use tracing::Instrument;
use wasmtime_wasi_http::{
    Error, RequestOptions, WasiBody, WasiHttpCtxView, WasiHttpHooks, WasiHttpView,
};

use super::metered::Metered;
use super::origin::Origin;
use super::services::ServiceCapability;
use super::{DeniedRequest, HttpCapability, HttpClient, HttpUsage, empty_body};
use crate::capability::session::SharedSession;
use crate::capability::{Access, Capability, Session, StoreData};
use crate::lock;

type Done = Box<dyn Future<Output = Result<(), Error>> + Send>;

impl WasiHttpView for StoreData {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        WasiHttpCtxView {
            ctx: &mut self.capabilities.http,
            table: &mut self.table,
            hooks: &mut self.session,
        }
    }
}

impl WasiHttpHooks for Session {
    fn send_request(
        &mut self,
        mut request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Done,
    ) -> Box<dyn Future<Output = Result<(Response<WasiBody>, Done), Error>> + Send> {
        let usage = &self.shared.capabilities.http;
        lock(&usage.responses).record_request(request.method());
        if let Some(state) = &usage.trace_state {
            state.add_to(request.headers_mut());
        }
        let exchange = self.admit(&request);
        let response = async move {
            let response = exchange?.send(request, options.unwrap_or_default()).await?;
            // The pool drives the connection, so there is nothing left to wait for.
            Ok((response, Box::new(async { Ok(()) }) as Done))
        };
        Box::new(response.in_current_span())
    }

    /// The HTTP client sets `Host`, since only it knows whether the connection is HTTP/2, which has
    /// no such header.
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
        // A tunnel would reach everything that the granted host can.
        if request.method() == Method::CONNECT {
            return Err(Error::HttpRequestMethodInvalid);
        }
        let (grants, limit) = (self.access.grants(), self.access.limits().max_http_requests);
        let service = origin
            .service()
            .filter(|name| grants.has::<ServiceCapability>(name));
        if service.is_some() && request.method() == Method::TRACE {
            self.shared
                .hint("a service takes no TRACE, whose answer would hold its credentials".into());
            return Err(Error::HttpRequestMethodInvalid);
        }
        if service.is_none() && !grants.covers(&origin) {
            self.shared.hint(HttpCapability::denial(
                grants,
                DeniedRequest::Origin(&origin),
            ));
            return Err(Error::HttpRequestDenied);
        }
        let usage = &self.shared.capabilities.http;
        if usage.requests.load(Relaxed) >= limit {
            self.shared.hint(format!(
                "one call may make {limit} HTTP requests; spread them over a `map`"
            ));
            return Err(Error::HttpRequestDenied);
        }
        usage.requests.fetch_add(1, Relaxed);
        usage.in_flight.fetch_add(1, Relaxed);
        Ok(Exchange {
            service: service.map(str::to_owned),
            origin,
            access: self.access.clone(),
            session: self.shared.clone(),
        })
    }
}

/// A request that passed the checks. It counts as in flight until it is dropped.
struct Exchange {
    origin: Origin,
    /// The granted service that the origin names, if any.
    service: Option<String>,
    access: Access,
    session: Arc<SharedSession>,
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.usage().in_flight.fetch_sub(1, Relaxed);
    }
}

impl Exchange {
    fn usage(&self) -> &HttpUsage {
        &self.session.capabilities.http
    }

    async fn send(
        self,
        request: Request<WasiBody>,
        options: RequestOptions,
    ) -> Result<Response<WasiBody>, Error> {
        let limit = self.access.limits().max_http_bytes;
        let request = request.map(|body| {
            Metered::sent(body, self.session.clone(), limit)
                .map_err(BoxError::from)
                .boxed_unsync()
        });
        let request = empty_body::detect(request, &self.session.activity).await;
        let method = request.method().clone();
        let timeouts = Timeouts {
            connect: options.connect_timeout,
            response: options.first_byte_timeout,
        };
        let opened = self.access.opened();
        let response = match (&self.service, &opened.services, &opened.http) {
            (Some(service), Some(client), _) => {
                let caller = &self.session.capabilities.services;
                client.send(service, caller, request, timeouts).await
            }
            (None, _, Some(client)) => self.send_to_host(client, request, timeouts).await,
            // Only what is granted is admitted, and all that is granted is open.
            _ => return Err(Error::HttpRequestDenied),
        };
        let response = response.map_err(|error| self.explain(error))?;
        lock(&self.usage().responses).record_response(&method, response.status().as_u16());
        Ok(response.map(|body| {
            let body = body
                .map_err(|_| Error::HttpResponseIncomplete)
                .boxed_unsync();
            Metered::received(
                body,
                self.session.clone(),
                limit,
                options.between_bytes_timeout,
            )
            .boxed_unsync()
        }))
    }

    async fn send_to_host(
        &self,
        client: &HttpClient,
        mut request: Request<Body>,
        timeouts: Timeouts,
    ) -> Result<Response<Body>, SendError> {
        // `Host` may be signed, so send it as written. The HTTP client would drop an explicit
        // default port.
        let written = request
            .uri()
            .authority()
            .filter(|it| it.port().is_some() && self.origin.has_default_port());
        if let Some(host) =
            written.and_then(|authority| HeaderValue::from_str(authority.as_str()).ok())
        {
            request.headers_mut().insert(header::HOST, host);
        }
        let response = client
            .sender(self.access.grants())
            .send(request, timeouts, || ())
            .await?;
        Ok(response.map(|body| body.map_err(BoxError::from).boxed_unsync()))
    }

    /// Converts to the closest WASI error, and records as a hint what that code cannot express.
    fn explain(&self, SendError { kind, is_unsent }: SendError) -> Error {
        let (origin, limit) = (&self.origin, self.access.limits().max_http_bytes);
        let (code, hint) = match &kind {
            SendErrorKind::NotPublic(address) => (
                Error::HttpRequestDenied,
                HttpCapability::denial(
                    self.access.grants(),
                    DeniedRequest::Address(origin, *address),
                ),
            ),
            SendErrorKind::Unavailable(why) => (Error::DestinationUnavailable, why.clone()),
            SendErrorKind::Dns(_) => (
                Error::DnsError {
                    rcode: None,
                    info_code: None,
                },
                format!("{origin}: {kind}"),
            ),
            SendErrorKind::Roots(_) | SendErrorKind::Certificate(_) => {
                (Error::TlsCertificateError, format!("{origin}: {kind}"))
            }
            SendErrorKind::Tls(_) if is_unsent => {
                (Error::TlsProtocolError, format!("{origin}: {kind}"))
            }
            _ if !is_unsent && self.usage().bytes.load(Relaxed) > limit => {
                return Error::HttpRequestBodySize(Some(limit));
            }
            SendErrorKind::Refused => return Error::ConnectionRefused,
            SendErrorKind::Unroutable if is_unsent => return Error::DestinationIpUnroutable,
            SendErrorKind::ConnectTimeout if is_unsent => return Error::ConnectionTimeout,
            SendErrorKind::Declined | SendErrorKind::BodyNotReplayable => {
                (Error::DestinationUnavailable, format!("{origin}: {kind}"))
            }
            _ if is_unsent => (Error::DestinationUnavailable, format!("{origin}: {kind}")),
            // The request may have been sent, and a guest would take the specific codes for these
            // errors to mean that it was not.
            SendErrorKind::Tls(_)
            | SendErrorKind::Unroutable
            | SendErrorKind::ConnectTimeout
            | SendErrorKind::Terminated => {
                return Error::ConnectionTerminated;
            }
            SendErrorKind::ReadTimeout => return Error::ConnectionReadTimeout,
            SendErrorKind::Protocol => return Error::HttpProtocolError,
        };
        self.session.hint(hint);
        code
    }
}
