//! Decompresses and decodes a response's body.

use std::io::{self, BufRead, BufReader, Read};

use backstitch_sdk::http::Response;
use backstitch_sdk::prelude::*;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use serde_json::Map;
use support::MAX_VALUE;
use support::fs::BLOCK;
use support::json::Json;
use support::plan::Staged;

use crate::text::Label;

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Text,
    Json,
    Base64,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Body {
    Text(String),
    /// As the server wrote it, so that no number is rounded.
    Json(Json),
}

#[derive(Deserialize, Serialize)]
pub struct Reply {
    status: u16,
    headers: Map<String, Value>,
    #[serde(skip_deserializing)]
    body: Option<Body>,
    /// `base64`, for a body that is not text.
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding: Option<String>,
    /// Of a body that went to a file.
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<u64>,
}

impl Reply {
    fn new(response: &Response) -> Self {
        let (status, headers) = (response.status(), response.headers());
        Self {
            status,
            headers,
            body: None,
            encoding: None,
            size: None,
        }
    }

    /// With `takes_stored`, a body that is wanted as bytes is not decompressed.
    pub fn read(
        response: &mut Response,
        format: Option<Format>,
        takes_stored: bool,
    ) -> Result<Self> {
        let is_file = || Label::parse(response.header("content-type")).is_gzip();
        let as_stored = takes_stored && format.map_or_else(is_file, |it| it == Format::Base64);
        // One growing buffer would leave holes of its own size in the heap.
        let (mut blocks, mut size) = (Vec::new(), 0);
        stream(response, as_stored, &mut |block| {
            size += block.len() as u64;
            if size > MAX_VALUE {
                let cure = "stream it to a file with `save_to`";
                let message = format!("the body is over {}MiB; {cure}", MAX_VALUE >> 20);
                return Err(Failure::new("size_limit", message));
            }
            blocks.push(block.to_vec());
            Ok(())
        })?;
        let bytes = blocks.concat();
        drop(blocks);
        Self::decode(response, &bytes, format)
    }

    pub fn save(response: &mut Response, file: &mut Staged, as_stored: bool) -> Result<Self> {
        stream(response, as_stored, &mut |block| file.write(block))?;
        Ok(Self {
            size: Some(file.size()),
            ..Self::new(response)
        })
    }

    fn decode(response: &Response, bytes: &[u8], format: Option<Format>) -> Result<Self> {
        let mut reply = Self::new(response);
        if bytes.is_empty() && matches!(format, None | Some(Format::Json)) {
            return Ok(reply);
        }
        let label = Label::parse(response.header("content-type"));
        let text = match format {
            None => label.text(bytes),
            Some(Format::Text | Format::Json) => Some(label.decode(bytes).0),
            Some(Format::Base64) => None,
        };
        let Some(text) = text else {
            reply.body = Some(Body::Text(STANDARD.encode(bytes)));
            reply.encoding = Some("base64".into());
            return Ok(reply);
        };
        if format.map_or(label.is_json(), |format| format == Format::Json) {
            match Json::new(text.as_ref().into()) {
                Ok(json) => {
                    return Ok(Self {
                        body: Some(Body::Json(json)),
                        ..reply
                    });
                }
                Err(error) if format.is_some() => {
                    return Err(Failure::new(
                        "invalid_response",
                        format!("the body is not JSON: {error}"),
                    ));
                }
                // Proxies send pages of HTML under the label of the API behind them.
                Err(_) => {}
            }
        }
        Ok(Self {
            body: Some(Body::Text(text.into())),
            ..reply
        })
    }
}

/// The `http_NNN` failure, with the start of the body in its details.
pub fn failure(mut response: Response) -> Failure {
    let mut bytes = Vec::new();
    // The status is the news; a body that breaks off is reported as far as it came.
    let limit = Response::FAILURE_BODY_LIMIT;
    let _ =
        decompressed(&mut response, false).and_then(|it| it.take(limit).read_to_end(&mut bytes));
    match Reply::decode(&response, &bytes, None).map(|reply| reply.body) {
        Ok(Some(Body::Text(text))) => response.failure(text.into()),
        Ok(Some(Body::Json(json))) => response
            .failure(Value::Null)
            .with_exact_detail("body", &json),
        _ => response.failure(Value::Null),
    }
}

/// Hands `sink` the body, a block at a time.
fn stream(
    response: &mut Response,
    as_stored: bool,
    sink: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut sunk = Ok(());
    let read = decompressed(response, as_stored).and_then(|mut body| {
        let mut block = Vec::new();
        while sunk.is_ok() && body.by_ref().take(BLOCK as u64).read_to_end(&mut block)? > 0 {
            sunk = sink(&block);
            block.clear();
        }
        Ok(())
    });
    read.map_err(|error| response.unreadable(error)).and(sunk)
}

/// An object store labels a stored gzip file with `Content-Encoding`, whatever was asked for.
fn decompressed(response: &mut Response, as_stored: bool) -> io::Result<Box<dyn Read + '_>> {
    let encoding = response
        .header("content-encoding")
        .filter(|_| !as_stored)
        .unwrap_or("")
        .trim()
        .to_ascii_lowercase();
    let mut body = BufReader::with_capacity(BLOCK, response);
    // The answer to a HEAD names an encoding, and has no body to decode.
    let is_empty = body.fill_buf()?.is_empty();
    Ok(match &*encoding {
        "gzip" | "x-gzip" if !is_empty => Box::new(MultiGzDecoder::new(body)),
        "deflate" if !is_empty => Box::new(ZlibDecoder::new(body)),
        "br" | "zstd" if !is_empty => {
            return Err(io::Error::other(format!(
                "the body is in {encoding}; ask only for gzip"
            )));
        }
        _ => Box::new(body),
    })
}
