//! Decompresses and decodes a response's body.

use std::io::{self, BufRead, BufReader, Read};

use backstitch_sdk::http::Response;
use backstitch_sdk::prelude::*;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use serde_json::Map;
use serde_json::value::{RawValue, to_raw_value};
use support::fs::BLOCK;
use support::plan::Staged;

/// The engine's default limit for one value. It applies after decompression.
const MAX_BODY: u64 = 64 << 20;

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Text,
    Json,
    Base64,
}

#[derive(Deserialize, Serialize)]
pub struct Reply {
    status: u16,
    headers: Map<String, Value>,
    body: Option<Box<RawValue>>,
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

    pub fn read(response: &mut Response, format: Option<Format>) -> Result<Self> {
        let mut bytes = Vec::new();
        let read =
            decompressed(response).and_then(|it| it.take(MAX_BODY + 1).read_to_end(&mut bytes));
        if read.map_err(|error| response.unreadable(error))? as u64 > MAX_BODY {
            let message = format!(
                "the body is over {}MiB; stream it with `save_to`",
                MAX_BODY >> 20
            );
            return Err(Failure::new("size_limit", message));
        }
        Self::decode(response, &bytes, format)
    }

    pub fn save(response: &mut Response, file: &mut Staged) -> Result<Self> {
        let mut unwritten = Ok(());
        let read = decompressed(response).and_then(|mut body| {
            let mut block = Vec::new();
            while unwritten.is_ok() && body.by_ref().take(BLOCK as u64).read_to_end(&mut block)? > 0
            {
                unwritten = file.write(&block);
                block.clear();
            }
            Ok(())
        });
        read.map_err(|error| response.unreadable(error))?;
        unwritten.map(|()| Self {
            size: Some(file.size()),
            ..Self::new(response)
        })
    }

    fn decode(response: &Response, bytes: &[u8], format: Option<Format>) -> Result<Self> {
        let mut reply = Self::new(response);
        if bytes.is_empty() && matches!(format, None | Some(Format::Json)) {
            return Ok(reply);
        }
        let content_type = response
            .header("content-type")
            .unwrap_or("")
            .to_ascii_lowercase();
        let mut parts = content_type.split(';').map(str::trim);
        let media = parts.next().unwrap_or("");
        let charset = parts.find_map(|part| part.strip_prefix("charset="));
        let charset = charset
            .and_then(|it| Encoding::for_label_no_replacement(it.trim_matches('"').as_bytes()));

        let is_json = media.ends_with("/json") || media.ends_with("+json");
        let is_utf8 = str::from_utf8(bytes).is_ok();
        let is_text = is_json
            || media.starts_with("text/")
            || charset.is_some()
            || (is_utf8 && !bytes.contains(&0) && media != "application/octet-stream");
        if format.map_or(!is_text, |format| format == Format::Base64) {
            reply.body = Some(to_raw_value(&STANDARD.encode(bytes))?);
            reply.encoding = Some("base64".into());
            return Ok(reply);
        }
        // A byte-order mark outranks the charset. Windows-1252 is the web's last resort.
        let text = charset
            .unwrap_or(if is_utf8 { UTF_8 } else { WINDOWS_1252 })
            .decode(bytes)
            .0;
        if format.map_or(is_json, |format| format == Format::Json) {
            match serde_json::from_str(&text) {
                Ok(json) => {
                    return Ok(Self {
                        body: Some(json),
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
            body: Some(to_raw_value(&text)?),
            ..reply
        })
    }
}

/// The `http_NNN` failure, with the start of the body in its details.
pub fn failure(mut response: Response) -> Failure {
    let mut bytes = Vec::new();
    // The status is the news; a body that breaks off is reported as far as it came.
    let limit = Response::FAILURE_BODY_LIMIT;
    let _ = decompressed(&mut response).and_then(|it| it.take(limit).read_to_end(&mut bytes));
    let body = Reply::decode(&response, &bytes, None)
        .ok()
        .and_then(|reply| reply.body);
    let body = body.and_then(|body| serde_json::from_str(body.get()).ok());
    response.failure(body.unwrap_or_default())
}

fn decompressed(response: &mut Response) -> io::Result<Box<dyn Read + '_>> {
    let encoding = response
        .header("content-encoding")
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
