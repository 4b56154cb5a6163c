//! Sends requests through `wasi:http`.

use std::io::{self, Read};

use wasip2::http::outgoing_handler;
use wasip2::http::types::{
    ErrorCode, Fields, HeaderError, IncomingBody, Method, OutgoingBody, OutgoingRequest, Scheme,
    http_error_code,
};
use wasip2::io::poll::{Pollable, poll};
use wasip2::io::streams::{InputStream, StreamError};

use crate::http::{Request, Response, Summary};
use crate::{Failure, Result};

pub(crate) fn exchange(mut request: Request, summary: &Summary) -> Result<Response> {
    let outgoing = head(&request).map_err(|cause| summary.failure("invalid_request", cause))?;
    let body = outgoing.body().expect("the body is taken once");
    let answer =
        outgoing_handler::handle(outgoing, None).map_err(|code| explain(&code, summary))?;
    let answered = answer.subscribe();
    upload(&mut request.body, body, &answered)
        .map_err(|error| summary.unanswered(format!("cannot read the request's body: {error}")))?;
    answered.block();
    let incoming = answer
        .get()
        .and_then(Result::ok)
        .expect("the answer is ready and taken once");
    let incoming = incoming.map_err(|code| explain(&code, summary))?;

    let lift = |(name, value): (String, Vec<u8>)| {
        (
            name.to_ascii_lowercase(),
            String::from_utf8_lossy(&value).into_owned(),
        )
    };
    let headers = incoming.headers().entries().into_iter().map(lift).collect();
    let body = incoming.consume().expect("the body is taken once");
    let stream = body.stream().expect("the stream is taken once");
    let body = Box::new(Download {
        stream,
        _body: body,
    });
    Ok(Response {
        status: incoming.status(),
        headers,
        body,
        summary: Summary::default(),
    })
}

fn head(request: &Request) -> Result<OutgoingRequest, String> {
    let (secure, authority, path) = request.target().map_err(|failure| failure.message)?;
    let fields = Fields::new();
    for (name, value) in &request.headers {
        fields
            .append(name, value.as_bytes())
            .map_err(|error| match error {
                HeaderError::Forbidden => format!("the header `{name}` is the engine's to set"),
                _ => format!("the header `{name}` is not valid"),
            })?;
    }
    let outgoing = OutgoingRequest::new(fields);
    let scheme = if secure { Scheme::Https } else { Scheme::Http };
    outgoing
        .set_method(&Method::Other(request.method.clone()))
        .or(Err("the method is not valid"))?;
    outgoing
        .set_scheme(Some(&scheme))
        .or(Err("the scheme is not valid"))?;
    outgoing
        .set_authority(Some(authority))
        .or(Err("the host is not valid"))?;
    outgoing
        .set_path_with_query(Some(&path))
        .or(Err("the path must be percent-encoded"))?;
    Ok(outgoing)
}

/// Sends the body. If the server stops reading it, the answer says why, so that is no error here.
fn upload(source: &mut dyn Read, body: OutgoingBody, answered: &Pollable) -> io::Result<()> {
    {
        let stream = body.write().expect("the stream is taken once");
        let writable = stream.subscribe();
        let mut buffer = vec![0; 64 << 10];
        loop {
            let length = source.read(&mut buffer)?;
            if length == 0 {
                break;
            }
            let mut rest = &buffer[..length];
            while !rest.is_empty() {
                let Ok(room) = stream.check_write() else {
                    return Ok(());
                };
                if room == 0 {
                    // Index 0 is `writable`: a server that has answered may never read on.
                    if !poll(&[&writable, answered]).contains(&0) {
                        return Ok(());
                    }
                    continue;
                }
                let (now, later) = rest.split_at(room.min(rest.len() as u64) as usize);
                if stream.write(now).is_err() {
                    return Ok(());
                }
                rest = later;
            }
        }
    }
    OutgoingBody::finish(body, None).map_err(|_| io::Error::other("it is shorter than its length"))
}

struct Download {
    // Declared first because it must be dropped before the body it came from.
    stream: InputStream,
    _body: IncomingBody,
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !buffer.is_empty() {
            match self.stream.blocking_read(buffer.len() as u64) {
                Ok(bytes) if bytes.is_empty() => {}
                Ok(bytes) => return bytes.as_slice().read(buffer),
                Err(StreamError::Closed) => break,
                Err(StreamError::LastOperationFailed(error)) => {
                    let cause = http_error_code(&error)
                        .map_or_else(|| error.to_debug_string(), |code| describe(&code));
                    return Err(io::Error::other(format!("the response broke off: {cause}")));
                }
            }
        }
        Ok(0)
    }
}

fn explain(code: &ErrorCode, summary: &Summary) -> Failure {
    use ErrorCode::*;
    // Only errors that arise before anything is sent may say that nothing happened.
    let unsent = match code {
        HttpRequestDenied | DestinationIpProhibited => "denied",
        TlsProtocolError | TlsCertificateError | TlsAlertReceived(_) => "tls",
        HttpRequestMethodInvalid | HttpRequestUriInvalid | HttpRequestUriTooLong => {
            "invalid_request"
        }
        DnsTimeout
        | DnsError(_)
        | DestinationNotFound
        | DestinationUnavailable
        | DestinationIpUnroutable
        | ConnectionRefused
        | ConnectionTimeout
        | ConnectionLimitReached
        | ConfigurationError => "connection",
        _ => return summary.unanswered(describe(code)),
    };
    summary.failure(unsent, describe(code))
}

fn describe(code: &ErrorCode) -> String {
    use ErrorCode::*;
    let text = match code {
        HttpRequestDenied | DestinationIpProhibited => "the request was not allowed",
        DnsTimeout | DnsError(_) | DestinationNotFound => "the host's name did not resolve",
        DestinationUnavailable | DestinationIpUnroutable => "the host cannot be reached",
        ConnectionRefused => "the connection was refused",
        ConnectionTimeout => "connecting took too long",
        ConnectionTerminated | HttpResponseIncomplete => "the connection closed early",
        ConnectionReadTimeout | HttpResponseTimeout => "the server took too long",
        TlsCertificateError => "the server's certificate is not trusted",
        TlsProtocolError | TlsAlertReceived(_) => "the TLS handshake failed",
        HttpProtocolError => "the answer is not valid HTTP",
        HttpRequestBodySize(_) => "the request's body is too large",
        HttpResponseBodySize(_) => "the response's body is too large",
        InternalError(Some(text)) => text,
        other => return format!("{other:?}"),
    };
    text.into()
}
