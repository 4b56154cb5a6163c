//! Reads a YAML 1.2 or JSON file into a value that remembers where each part was written.

mod encoding;
mod hints;
mod json;
mod node;
mod scalar;
mod yaml;

pub use json::JsonFiles;
pub use node::Node;
pub(crate) use node::SpanTree;

pub use crate::diagnostic::Span;

use crate::diagnostic::{self, Diagnostics, Problem, Problems};
use crate::{Json, Name};

/// The most that aliases may add to a data file.
const MAX_EXPANSION: u64 = 32 << 20;

/// The largest data file, which keeps every offset within a [`Span`].
const MAX_DATA_SIZE: u64 = 1 << 30;

/// How much a document may hold.
#[derive(Clone, Copy)]
pub(crate) struct DocumentLimits {
    /// Bytes, with every alias written out.
    pub(crate) size: u64,
    /// Lists and maps, one inside another.
    pub(crate) depth: usize,
    /// Whether `${{ }}` in it is more than text.
    pub(crate) has_expressions: bool,
}

/// A parsed file: a workflow, inputs, a payload, a test.
///
/// ```
/// use backstitch_core::diagnostic::Problem;
/// use backstitch_core::document::Document;
///
/// let document = Document::parse("order.yaml", b"sku: A1\nquantity: many\n")?;
/// assert_eq!(document.value().to_json(), r#"{"sku":"A1","quantity":"many"}"#);
///
/// let quantity = document.root().get("quantity").unwrap();
/// let problems = document.diagnose([Problem::new(quantity.span(), "expected a number")]);
/// assert_eq!((problems.reported()[0].line, problems.reported()[0].column), (2, 11));
/// # Ok::<(), backstitch_core::Diagnostics>(())
/// ```
#[derive(Debug)]
pub struct Document {
    name: Name,
    text: String,
    value: Json,
    spans: SpanTree,
    warnings: Diagnostics,
}

impl Document {
    /// Reads UTF-8 or UTF-16, with or without a byte-order mark. `name` is for diagnostics, and
    /// tells a `.json` file.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, Diagnostics> {
        let limits = DocumentLimits {
            size: (bytes.len() as u64 + MAX_EXPANSION).min(MAX_DATA_SIZE),
            depth: crate::json::MAX_DEPTH,
            has_expressions: false,
        };
        let (mut document, recoverable) =
            Self::parse_within(name, bytes, limits, JsonFiles::Strict)?;
        let mut recoverable = Problems::from_iter(recoverable);
        document.warnings = diagnostic::locate(name, &document.text, recoverable.take_warnings());
        match recoverable.is_empty() {
            true => Ok(document),
            false => Err(diagnostic::locate(name, &document.text, recoverable)),
        }
    }

    /// Also gives the problems that did not stop the reading, such as a repeated key.
    pub(crate) fn parse_within(
        name: &str,
        bytes: &[u8],
        limits: DocumentLimits,
        json_files: JsonFiles,
    ) -> Result<(Self, Vec<Problem>), Diagnostics> {
        if bytes.len() as u64 > limits.size {
            let message = format!("the file is larger than {}MiB", limits.size >> 20);
            let help = "split it, or have a step read the bulky data from a file of its own";
            return Err(diagnostic::of_file(name, &message, Some(help)));
        }
        let (text, undecodable) = encoding::decode(bytes);
        let mut recoverable = Vec::new();
        let (for_yaml, not_json) = json::prepare(name, &text, json_files);
        let read = match (undecodable, not_json) {
            (Some(problem), _) => Err(problem),
            (None, Some(problem)) if !problem.is_warning => Err(problem),
            (None, warning) => {
                recoverable.extend(warning);
                yaml::read(&for_yaml, limits, &mut recoverable)
            }
        };
        match read {
            Ok((value, spans)) => {
                let document = Self {
                    name: name.into(),
                    text,
                    value,
                    spans,
                    warnings: Diagnostics::default(),
                };
                Ok((document, recoverable))
            }
            Err(fatal) => {
                let problems = std::iter::once(fatal).chain(recoverable).collect();
                Err(diagnostic::locate(name, &text, problems))
            }
        }
    }

    /// The name it was given.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// Its text, decoded and without a byte-order mark.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Its value. That of an empty file is `null`.
    pub fn value(&self) -> &Json {
        &self.value
    }

    /// Its warnings.
    pub fn warnings(&self) -> &Diagnostics {
        &self.warnings
    }

    /// Its value, with the position of each part.
    pub fn root(&self) -> Node<'_> {
        Node::new(&self.value, &self.spans)
    }

    /// Places problems that a caller found in this document.
    pub fn diagnose(&self, problems: impl IntoIterator<Item = Problem>) -> Diagnostics {
        diagnostic::locate(&self.name, &self.text, Problems::from_iter(problems))
    }
}
