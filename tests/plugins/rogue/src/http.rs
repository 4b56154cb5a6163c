//! Bare `wasi:http`, so that a request reaches the host exactly as the test wrote it.

use std::error::Error;
use std::io::{Read, Write};
use std::time::Duration;

use serde_json::{Value, json};
use wasip2::http::outgoing_handler;
use wasip2::http::types::{Fields, Method, OutgoingBody, OutgoingRequest, RequestOptions, Scheme};

use crate::steps::{Outcome, done, size, text};

/// Requests `url` a number of `times`, following redirects, and gives the last status and body.
pub fn fetch(args: &Value) -> Outcome {
    let mut response = Value::Null;
    for _ in 0..size(args, "times").unwrap_or(1) {
        response = send(text(args, "url"), args)?;
    }
    done(response)
}

fn send(url: &str, args: &Value) -> Result<Value, Box<dyn Error>> {
    let (scheme, rest) = url.split_once("://").ok_or("no scheme")?;
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let headers = Fields::new();
    for (name, value) in args["headers"].as_object().into_iter().flatten() {
        headers.append(name, value.as_str().unwrap_or_default().as_bytes())?;
    }
    let request = OutgoingRequest::new(headers);
    let method = args["method"]
        .as_str()
        .map_or(Method::Get, |method| Method::Other(method.into()));
    let scheme = if scheme == "https" {
        Scheme::Https
    } else {
        Scheme::Http
    };
    request.set_method(&method).map_err(|()| "bad method")?;
    request
        .set_scheme(Some(&scheme))
        .map_err(|()| "bad scheme")?;
    request
        .set_authority(Some(authority))
        .map_err(|()| "bad authority")?;
    request
        .set_path_with_query(Some(path))
        .map_err(|()| "bad path")?;
    let options = RequestOptions::new();
    let patience = args["patience_ms"].as_u64().map(|ms| ms * 1_000_000);
    options
        .set_first_byte_timeout(patience)
        .map_err(|()| "bad timeout")?;

    let body = request.body().map_err(|()| "no body")?;
    let pending = outgoing_handler::handle(request, Some(options))?;
    if args["waits_first"] == true {
        pending.subscribe().block();
    }
    std::thread::sleep(Duration::from_millis(
        args["pause_ms"].as_u64().unwrap_or(0),
    ));
    let sent =
        body.write()
            .map_err(|()| "no stream")?
            .write_all(&vec![b'x'; size(args, "send").unwrap_or(0)]);
    let finished = OutgoingBody::finish(body, None);
    pending.subscribe().block();
    let response = pending.get().and_then(Result::ok).ok_or("no response")??;
    sent?;
    finished?;

    if let Some(location) = response.headers().get("location").pop() {
        return send(&String::from_utf8(location)?, args);
    }
    let (body, mut received) = (response.consume().map_err(|()| "no body")?, String::new());
    body.stream()
        .map_err(|()| "no stream")?
        .read_to_string(&mut received)?;
    Ok(json!({"status": response.status(), "body": received}))
}
