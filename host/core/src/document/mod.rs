//! Reads a YAML 1.2 or JSON file into a value that remembers where each part was written.

mod encoding;
mod hints;
mod json;
mod node;
mod scalar;
mod yaml;

pub(crate) use hints::CURLY_QUOTES;
pub use json::JsonFiles;
pub(crate) use node::Place;
pub use node::{Node, Span};

use crate::diagnostic::{Diagnostics, Problem, Problems};
use crate::{Json, Name};

/// The most that aliases may add to a data file.
const MAX_EXPANSION: u64 = 32 << 20;

/// The largest data file, which keeps every offset within a [`Span`].
const MAX_DATA_SIZE: u64 = 1 << 30;

/// How much a document may hold.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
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
    place: Place,
    warnings: Diagnostics,
}

impl Document {
    /// Reads UTF-8 or UTF-16, with or without a byte-order mark. `name` is for diagnostics, and
    /// tells a `.json` file.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, Diagnostics> {
        let limits = Limits {
            size: (bytes.len() as u64 + MAX_EXPANSION).min(MAX_DATA_SIZE),
            depth: crate::json::MAX_DEPTH,
            has_expressions: false,
        };
        let (mut document, slips) = Self::parse_within(name, bytes, limits, JsonFiles::Strict)?;
        let mut slips = Problems::from_iter(slips);
        document.warnings = Diagnostics::locate(name, &document.text, slips.take_warnings());
        match slips.is_empty() {
            true => Ok(document),
            false => Err(Diagnostics::locate(name, &document.text, slips)),
        }
    }

    /// Also gives the problems that did not stop the reading, such as a repeated key.
    pub(crate) fn parse_within(
        name: &str,
        bytes: &[u8],
        limits: Limits,
        json_files: JsonFiles,
    ) -> Result<(Self, Vec<Problem>), Diagnostics> {
        if bytes.len() as u64 > limits.size {
            let message = format!("the file is larger than {}MiB", limits.size >> 20);
            let help = "split it, or have a step read the bulky data from a file of its own";
            return Err(Diagnostics::of_file(name, &message, Some(help)));
        }
        let (text, undecodable) = encoding::decode(bytes);
        let mut slips = Vec::new();
        let (for_yaml, not_json) = json::prepare(name, &text, json_files);
        let read = match (undecodable, not_json) {
            (Some(problem), _) => Err(problem),
            (None, Some(problem)) if !problem.is_warning => Err(problem),
            (None, warning) => {
                slips.extend(warning);
                yaml::read(&for_yaml, limits, &mut slips)
            }
        };
        match read {
            Ok((value, place)) => {
                let document = Self {
                    name: name.into(),
                    text,
                    value,
                    place,
                    warnings: Diagnostics::default(),
                };
                Ok((document, slips))
            }
            Err(fatal) => {
                let problems = std::iter::once(fatal).chain(slips).collect();
                Err(Diagnostics::locate(name, &text, problems))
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

    /// What it says. An empty file says `null`.
    pub fn value(&self) -> &Json {
        &self.value
    }

    /// What is doubtful in it.
    pub fn warnings(&self) -> &Diagnostics {
        &self.warnings
    }

    /// What it says, and where.
    pub fn root(&self) -> Node<'_> {
        Node::new(&self.value, &self.place)
    }

    /// Places problems that a caller found in this document.
    pub fn diagnose(&self, problems: impl IntoIterator<Item = Problem>) -> Diagnostics {
        Diagnostics::locate(&self.name, &self.text, Problems::from_iter(problems))
    }
}
