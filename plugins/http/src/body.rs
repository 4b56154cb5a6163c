//! Decompresses and decodes a response's body.

use std::io::{self, BufRead, BufReader, Read};

use backstitch_sdk::http::Response;
use backstitch_sdk::prelude::*;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use file_transactions::fs::BLOCK;
use file_transactions::plan::Staged;
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use formats::MAX_VALUE;
use formats::json::Json;
use serde_json::Map;

use crate::text::ContentType;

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

    /// With `wants_raw`, a body that is wanted as bytes is not decompressed.
    pub fn read(response: &mut Response, format: Option<Format>, wants_raw: bool) -> Result<Self> {
        let is_file = || ContentType::parse(response.header("content-type")).is_gzip();
        let keep_compressed = wants_raw && format.map_or_else(is_file, |it| it == Format::Base64);
        // One growing buffer would leave holes of its own size in the heap.
        let (mut blocks, mut size) = (Vec::new(), 0);
        stream(response, keep_compressed, &mut |block| {
            size += block.len() as u64;
            if size > MAX_VALUE {
                let remedy = "stream it to a file with `save_to`";
                let message = format!("the body is over {}MiB; {remedy}", MAX_VALUE >> 20);
                return Err(Failure::new("size_limit", message));
            }
            blocks.push(block.to_vec());
            Ok(())
        })?;
        let bytes = blocks.concat();
        drop(blocks);
        Self::decode(response, &bytes, format)
    }

    pub fn save(response: &mut Response, file: &mut Staged, keep_compressed: bool) -> Result<Self> {
        stream(response, keep_compressed, &mut |block| file.write(block))?;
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
        let content_type = ContentType::parse(response.header("content-type"));
        let text = match format {
            None => content_type.text(bytes),
            Some(Format::Text | Format::Json) => Some(content_type.decode(bytes).0),
            Some(Format::Base64) => None,
        };
        let Some(text) = text else {
            reply.body = Some(Body::Text(STANDARD.encode(bytes)));
            reply.encoding = Some("base64".into());
            return Ok(reply);
        };
        if format.map_or(content_type.is_json(), |format| format == Format::Json) {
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
                // Proxies send pages of HTML under the content type of the API behind them.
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
    // The status matters most, so a truncated body is reported as far as it came.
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
    keep_compressed: bool,
    sink: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut written = Ok(());
    let read = decompressed(response, keep_compressed).and_then(|mut body| {
        let mut block = Vec::new();
        while written.is_ok() && body.by_ref().take(BLOCK as u64).read_to_end(&mut block)? > 0 {
            written = sink(&block);
            block.clear();
        }
        Ok(())
    });
    read.map_err(|error| response.unreadable(error))
        .and(written)
}

/// An object store labels a stored gzip file with `Content-Encoding`, whatever was asked for.
fn decompressed(response: &mut Response, keep_compressed: bool) -> io::Result<Box<dyn Read + '_>> {
    let encoding = response
        .header("content-encoding")
        .filter(|_| !keep_compressed)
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
