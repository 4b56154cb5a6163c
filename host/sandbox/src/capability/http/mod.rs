//! `wasi:http`: the one way out to the network.
//!
//! Redirects are not followed here. A guest follows them itself, so each hop is checked anew.

mod blot;
mod body;
mod doubt;
mod opening;
mod tracestate;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use backstitch_net::{Body, BoxError, Fault, Patience, SendError};
use http::{HeaderValue, Method, Request, Response, header};
use http_body_util::BodyExt;
use tracing::Instrument;
use wasmtime_wasi_http::{
    Error, RequestOptions, WasiBody, WasiHttpCtxView, WasiHttpHooks, WasiHttpView,
};

use self::body::Metered;
pub(crate) use self::doubt::Answers;
pub(crate) use self::opening::Activity;
pub(crate) use self::tracestate::TraceState;
use crate::instance::State;
use crate::session::{Session, Tally};
use crate::{Access, Grants, Origin, lock};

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
        mut request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Done,
    ) -> Box<dyn Future<Output = Result<(Response<WasiBody>, Done), Error>> + Send> {
        lock(&self.tally.http_answers).asked(request.method());
        if let Some(state) = &self.trace_state {
            state.add_to(request.headers_mut());
        }
        let exchange = self.admit(&request);
        let answer = async move {
            let response = exchange?.send(request, options.unwrap_or_default()).await?;
            // The pool drives the connection, so there is nothing left to wait for.
            Ok((response, Box::new(async { Ok(()) }) as Done))
        };
        Box::new(answer.in_current_span())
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
        let service = origin.service().filter(|name| grants.has_service(name));
        if service.is_some() && request.method() == Method::TRACE {
            self.tally
                .hint("a service takes no TRACE, whose answer would hold its credentials".into());
            return Err(Error::HttpRequestMethodInvalid);
        }
        if service.is_none() && !grants.covers(&origin) {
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
            service: service.map(|name| (name.to_owned(), self.run.clone())),
            origin,
            access: self.access.clone(),
            tally: self.tally.clone(),
        })
    }
}

/// An admitted request, until it is answered or abandoned.
struct Exchange {
    origin: Origin,
    /// With the run that calls it.
    service: Option<(String, String)>,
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
        request: Request<WasiBody>,
        options: RequestOptions,
    ) -> Result<Response<WasiBody>, Error> {
        let limit = self.access.limits().max_http_bytes;
        let request = request.map(|body| {
            Metered::sent(body, self.tally.clone(), limit)
                .map_err(BoxError::from)
                .boxed_unsync()
        });
        let request = opening::settle(request, &self.tally.activity).await;
        let method = request.method().clone();
        let patience = Patience {
            connect: options.connect_timeout,
            answer: options.first_byte_timeout,
        };
        let response = match &self.service {
            Some((service, run)) => self.ask_service(service, run, request, patience).await,
            None => self.ask_host(request, patience).await,
        };
        let response = response.map_err(|error| self.explain(error))?;
        lock(&self.tally.http_answers).answered(&method, response.status().as_u16());
        Ok(response.map(|body| {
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

    async fn ask_host(
        &self,
        mut request: Request<Body>,
        patience: Patience,
    ) -> Result<Response<Body>, SendError> {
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
        let response = self.access.sender().send(request, patience, || ()).await?;
        Ok(response.map(|body| body.map_err(BoxError::from).boxed_unsync()))
    }

    async fn ask_service(
        &self,
        service: &str,
        run: &str,
        request: Request<Body>,
        patience: Patience,
    ) -> Result<Response<Body>, SendError> {
        let connections = self.access.connections();
        let services = connections.services().ok_or_else(|| {
            Fault::Unavailable(format!(
                "nothing says where the service {service} is; give --config FILE"
            ))
            .unsent()
        })?;
        services
            .send(service, run, request, patience, connections)
            .await
            .map(blot::credentials)
    }

    /// The closest WASI error. What its code cannot say goes into a hint.
    fn explain(&self, SendError { fault, is_unsent }: SendError) -> Error {
        let (origin, limit) = (&self.origin, self.access.limits().max_http_bytes);
        let (code, hint) = match &fault {
            Fault::NotPublic(address) => (
                Error::HttpRequestDenied,
                Grants::deny_address(origin, *address),
            ),
            Fault::Unavailable(why) => (Error::DestinationUnavailable, why.clone()),
            Fault::Dns(_) => (
                Error::DnsError {
                    rcode: None,
                    info_code: None,
                },
                format!("{origin}: {fault}"),
            ),
            Fault::Roots(_) | Fault::Certificate(_) => {
                (Error::TlsCertificateError, format!("{origin}: {fault}"))
            }
            Fault::Tls(_) if is_unsent => (Error::TlsProtocolError, format!("{origin}: {fault}")),
            _ if !is_unsent && self.tally.http_bytes.load(Relaxed) > limit => {
                return Error::HttpRequestBodySize(Some(limit));
            }
            Fault::Refused => return Error::ConnectionRefused,
            Fault::Unroutable if is_unsent => return Error::DestinationIpUnroutable,
            Fault::ConnectTimeout if is_unsent => return Error::ConnectionTimeout,
            Fault::Declined | Fault::BodySpent => {
                (Error::DestinationUnavailable, format!("{origin}: {fault}"))
            }
            _ if is_unsent => (Error::DestinationUnavailable, format!("{origin}: {fault}")),
            // A guest takes their own codes to mean that its request had no effect.
            Fault::Tls(_) | Fault::Unroutable | Fault::ConnectTimeout | Fault::Terminated => {
                return Error::ConnectionTerminated;
            }
            Fault::ReadTimeout => return Error::ConnectionReadTimeout,
            Fault::Protocol => return Error::HttpProtocolError,
        };
        self.tally.hint(hint);
        code
    }
}
