//! Steps that read and write what a file holds.

use std::borrow::Cow;

use backstitch_sdk::prelude::*;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use file_transactions::append::{Appender, Batch};
use file_transactions::{Path, plan};
use formats::MAX_VALUE;
use formats::json::{Json, without_comments};
use formats::text::CodeUnits;
use serde::de::IgnoredAny;

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Text,
    Json,
    Base64,
}

/// Reads a file. The result is its content.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Read {
    /// A file in a granted folder, such as /data/notes.txt.
    #[schemars(extend("x-address" = "path"))]
    path: String,
    /// `text` (the default) is UTF-8 or UTF-16, `json` is parsed and may have comments, and `base64` takes any bytes.
    #[serde(default)]
    format: Format,
}

#[derive(Serialize)]
#[serde(untagged)]
pub enum Content {
    Text(String),
    Json(Json),
}

impl Step for Read {
    type Output = Content;
    const READ_ONLY: bool = true;

    fn run(self, _: &Call) -> Result<Self::Output> {
        let path = Path::follow(&self.path)?;
        let file = path.open()?;
        let size = file.size()?;
        if size > MAX_VALUE {
            let message = format!(
                "{path} is {size} bytes, and `read` takes {}MiB; page through it with csv/read \
                 or jsonl/read, or send it with an http step's `body_file`",
                MAX_VALUE >> 20
            );
            return Err(Failure::new("size_limit", message));
        }
        let bytes = file.read(0, size as usize)?;
        match self.format {
            Format::Text => decode(&path, bytes).map(Content::Text),
            Format::Json => match parse(decode(&path, bytes)?) {
                Ok(json) => Ok(Content::Json(json)),
                Err(error) => Err(Failure::new(
                    "invalid_json",
                    format!("{path} is not JSON: {error}"),
                )),
            },
            Format::Base64 => Ok(Content::Text(STANDARD.encode(bytes))),
        }
    }
}

fn parse(mut text: String) -> serde_json::Result<Json> {
    if serde_json::from_str::<IgnoredAny>(&text).is_err() {
        text = without_comments(&text);
    }
    Json::new(text.into())
}

fn decode(path: &Path, mut bytes: Vec<u8>) -> Result<String> {
    let refuse = |what: &str| {
        let message = format!("{path} is {what}; read its bytes with `format: base64`");
        Failure::new("encoding", message)
    };
    let (units, mark) = CodeUnits::detect(&bytes).map_err(refuse)?;
    bytes.drain(..mark);
    if units != CodeUnits::Bytes {
        bytes = units
            .decode(&bytes)
            .ok_or_else(|| refuse("not valid UTF-16"))?;
    }
    String::from_utf8(bytes).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = valid.split(|byte| *byte == b'\n').count();
        refuse(&format!("not UTF-8 text (see line {line})"))
    })
}

/// JSON is written by `layout`, and ends in a newline.
fn encode(
    content: &Json,
    format: Option<Format>,
    layout: fn(&Json) -> String,
) -> Result<Cow<'_, [u8]>> {
    match (format, content.string()) {
        (None | Some(Format::Text), Some(text)) => Ok(text.as_bytes().into()),
        (None | Some(Format::Json), _) => Ok((layout(content) + "\n").into_bytes().into()),
        (Some(Format::Text), None) => Ok(content.get().into_owned().into_bytes().into()),
        (Some(Format::Base64), text) => {
            let refuse = |why: &dyn std::fmt::Display| {
                Failure::invalid_arguments(format!("`content` is not base64: {why}"))
            };
            let text = text.ok_or_else(|| refuse(&"it is not a string"))?;
            // The `base64` command wraps its lines, and many programs leave the padding out.
            let text: String = text.split_ascii_whitespace().collect();
            let lenient = GeneralPurposeConfig::new()
                .with_decode_padding_mode(DecodePaddingMode::Indifferent);
            let bytes = GeneralPurpose::new(&base64::alphabet::STANDARD, lenient).decode(text);
            Ok(bytes.map_err(|error| refuse(&error))?.into())
        }
    }
}

/// Writes a file atomically, making its folders. Undo brings back what was there.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Write {
    /// A file in a granted folder, such as /data/notes.txt.
    #[schemars(extend("x-address" = "path"))]
    path: String,
    /// A string is written as it is, and anything else as indented JSON.
    content: Json,
    /// How to write `content`. `base64` decodes it first.
    format: Option<Format>,
    /// `false` overwrites a file in place, which keeps its permissions, owner and hard links.
    #[serde(default = "crate::yes")]
    atomic: bool,
    /// `false` keeps no copy of the old bytes, so the step needs `undo: false`.
    #[serde(default = "crate::yes")]
    backup: bool,
}

impl Step for Write {
    type Output = Value;

    fn run(self, call: &Call) -> Result<Value> {
        let bytes = encode(&self.content, self.format, Json::indented)?;
        plan::run(call, &bytes, &|plan| {
            plan.backup = self.backup;
            plan.write(&Path::follow(&self.path)?, !self.atomic)?;
            Ok(json!({"path": self.path, "size": bytes.len()}))
        })
    }
}

file_transactions::undone_by_plan!(Write: [path]);

/// Adds to the end of a file, making it if need be. Parallel appends do not mix, and undo takes
/// out just what was added.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Append {
    /// A file in a granted folder, such as /data/log.txt.
    #[schemars(extend("x-address" = "path"))]
    path: String,
    /// A string is added as it is, and anything else as one line of JSON.
    content: Json,
    /// How to write `content`. `base64` decodes it first.
    format: Option<Format>,
}

impl Append {
    fn bytes(&self) -> Result<Cow<'_, [u8]>> {
        encode(&self.content, self.format, |json| json.get().into())
    }
}

impl Appender for Append {
    fn path(&self) -> &str {
        &self.path
    }

    fn result(&self) -> Result<Value> {
        Ok(json!({"path": self.path, "size": self.bytes()?.len()}))
    }

    fn render(&self, _: &Path, _: &[u8]) -> Result<Batch> {
        Ok(Batch {
            bytes: self.bytes()?.into(),
            ..Batch::default()
        })
    }
}

file_transactions::appending_step!(Append);
