//! Reads a YAML 1.2 or JSON file into a value that remembers where each part was written.

mod encoding;
mod hints;
mod node;
mod scalar;
mod yaml;

pub(crate) use hints::CURLY_QUOTES;
pub(crate) use node::Place;
pub use node::{Node, Span};

use crate::diagnostic::{Diagnostics, Problem, Problems};
use crate::{Json, Name, json};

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
}

impl Document {
    /// Reads UTF-8 or UTF-16, with or without a byte-order mark. `name` is for diagnostics.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, Diagnostics> {
        let limits = Limits {
            size: (bytes.len() as u64 + MAX_EXPANSION).min(MAX_DATA_SIZE),
            depth: json::MAX_DEPTH,
        };
        match Self::parse_within(name, bytes, limits)? {
            (document, slips) if slips.is_empty() => Ok(document),
            (document, slips) => Err(document.diagnose(slips)),
        }
    }

    /// Also gives the problems that did not stop the reading, such as a repeated key.
    pub(crate) fn parse_within(
        name: &str,
        bytes: &[u8],
        limits: Limits,
    ) -> Result<(Self, Vec<Problem>), Diagnostics> {
        if bytes.len() as u64 > limits.size {
            let message = format!("the file is larger than {}MiB", limits.size >> 20);
            let help = "split it, or have a step read the bulky data from a file of its own";
            return Err(Diagnostics::of_file(name, &message, Some(help)));
        }
        let (text, undecodable) = encoding::decode(bytes);
        let mut slips = Vec::new();
        let read = match undecodable {
            Some(problem) => Err(problem),
            None => yaml::read(&text, limits, &mut slips),
        };
        match read {
            Ok((value, place)) => {
                let document = Self {
                    name: name.into(),
                    text,
                    value,
                    place,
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

    /// What it says, and where.
    pub fn root(&self) -> Node<'_> {
        Node::new(&self.value, &self.place)
    }

    /// Places problems that a caller found in this document.
    pub fn diagnose(&self, problems: impl IntoIterator<Item = Problem>) -> Diagnostics {
        Diagnostics::locate(&self.name, &self.text, Problems::from_iter(problems))
    }
}
