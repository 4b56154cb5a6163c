//! JSON Schemas: of inputs, payloads and a plugin's arguments.

mod cost;
mod lint;
mod sensitive;

use jsonschema::error::ValidationErrorKind;
use jsonschema::paths::LocationSegment;
use jsonschema::{PatternOptions, ValidationError, Validator};

pub(crate) use lint::unenforced;

use crate::diagnostic::{escape, quoted};
use crate::expression::{Reference, Segment};
use crate::{Json, Name};

/// The largest compiled `pattern`, in bytes.
const MAX_PATTERN_SIZE: usize = 1 << 20;

/// How many violations of one value are described.
const MAX_VIOLATIONS: usize = 10;

/// A compiled JSON Schema. Checking a value takes time in proportion to the value.
#[derive(Debug)]
pub struct Schema {
    source: Json,
    /// `None` accepts anything.
    validator: Option<Validator>,
    /// Whether `sensitive` stands anywhere in it.
    pub(crate) has_sensitive: bool,
}

/// Why a schema cannot be used.
#[derive(Debug)]
pub(crate) struct SchemaError {
    /// Where in the schema.
    pub(crate) path: Vec<Segment>,
    pub(crate) message: String,
    pub(crate) help: Option<&'static str>,
}

/// One way in which a value does not fit.
pub(crate) struct Violation {
    /// Where in the value.
    pub(crate) path: Vec<Segment>,
    pub(crate) kind: ViolationKind,
    /// Whether it depends on other parts of the value, through `if` or the like.
    pub(crate) conditional: bool,
}

pub(crate) enum ViolationKind {
    Missing(Name),
    Unknown {
        keys: Vec<Name>,
        known: Vec<Name>,
    },
    /// The message of these two follows the name of the place: "is not of type …".
    Type(String),
    Other(String),
}

impl Schema {
    /// The schema that accepts anything.
    pub(crate) fn any() -> Self {
        Self {
            source: Json::empty_map(),
            validator: None,
            has_sensitive: false,
        }
    }

    pub(crate) fn compile(source: Json) -> Result<Self, SchemaError> {
        if source.as_map().is_some_and(|keywords| keywords.is_empty()) {
            return Ok(Self::any());
        }
        cost::check(&source)?;
        let validator = jsonschema::options()
            .offline()
            .should_validate_formats(true)
            .with_pattern_options(PatternOptions::regex().size_limit(MAX_PATTERN_SIZE))
            .build(&source.to_rounded_value())
            .map_err(|error| {
                let path = path_of(&error);
                let help = "patterns run in linear time: no look-around, back-reference or huge repeat";
                let in_pattern = matches!(error.kind(), ValidationErrorKind::Format { format } if format == "regex");
                SchemaError {
                    path,
                    message: format!("invalid schema: {}", clipped(error.to_string())),
                    help: in_pattern.then_some(help),
                }
            })?;
        Ok(Self {
            has_sensitive: sensitive::is_mentioned(&source),
            source,
            validator: Some(validator),
        })
    }

    /// The schema as it was written.
    pub fn source(&self) -> &Json {
        &self.source
    }

    /// What is wrong with `value`: each violation with its place, and never the value itself.
    pub fn check(&self, value: &Json) -> Result<(), String> {
        match self.describe_violations("value", Vec::new(), value) {
            violations if violations.is_empty() => Ok(()),
            violations => Err(violations.join("; ")),
        }
    }

    /// The first violations of `value`, which is what `path` leads to in the variable `root`.
    pub(crate) fn describe_violations(
        &self,
        root: &str,
        path: Vec<Segment>,
        value: &Json,
    ) -> Vec<String> {
        let describe = |violation: Violation| {
            let place = Reference {
                root: root.into(),
                path: [&path[..], &violation.path].concat(),
            };
            escape(&format!(
                "{} {}",
                quoted(&place.to_string()),
                violation.kind
            ))
        };
        self.violations(value, MAX_VIOLATIONS)
            .into_iter()
            .map(describe)
            .collect()
    }

    pub(crate) fn violations(&self, value: &Json, limit: usize) -> Vec<Violation> {
        let Some(validator) = &self.validator else {
            return Vec::new();
        };
        let value = value.to_rounded_value();
        let errors = validator.iter_errors(&value).take(limit);
        errors.map(|error| self.violation(&error)).collect()
    }

    fn violation(&self, error: &ValidationError<'_>) -> Violation {
        let predicate = || {
            let sentence = error.masked_with("it").to_string();
            match sentence.strip_prefix("it ") {
                Some(predicate) => clipped(predicate.to_owned()),
                None => clipped(format!("is invalid: {sentence}")),
            }
        };
        let kind = match error.kind() {
            ValidationErrorKind::Required { property } => {
                ViolationKind::Missing(property.as_str().unwrap_or_default().into())
            }
            ValidationErrorKind::AdditionalProperties { unexpected } => ViolationKind::Unknown {
                keys: unexpected.iter().map(|key| key.as_str().into()).collect(),
                known: self.properties_beside(error.schema_path().as_str()),
            },
            ValidationErrorKind::Type { .. } => ViolationKind::Type(predicate()),
            _ => ViolationKind::Other(predicate()),
        };
        let mut keywords = error.evaluation_path().as_str().split('/');
        Violation {
            path: path_of(error),
            kind,
            conditional: keywords
                .any(|word| matches!(word, "then" | "else") || word.starts_with("unevaluated")),
        }
    }

    /// The names under the `properties` that stands beside the keyword at `pointer`.
    fn properties_beside(&self, pointer: &str) -> Vec<Name> {
        let parent = pointer.rsplit_once('/').map_or("", |(parent, _)| parent);
        let properties = follow(&self.source, parent).and_then(|schema| schema.get("properties"));
        let names = properties.and_then(Json::as_map).into_iter().flatten();
        names.map(|(name, _)| name.clone()).collect()
    }
}

impl std::fmt::Display for ViolationKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Missing(key) => write!(f, "lacks {}", quoted(key)),
            Self::Unknown { keys, .. } => {
                let keys: Vec<_> = keys
                    .iter()
                    .take(MAX_VIOLATIONS)
                    .map(|key| quoted(key))
                    .collect();
                write!(f, "may not have {}", keys.join(", "))
            }
            Self::Type(predicate) | Self::Other(predicate) => f.write_str(predicate),
        }
    }
}

/// What a JSON Pointer leads to.
fn follow<'a>(root: &'a Json, pointer: &str) -> Option<&'a Json> {
    pointer
        .split('/')
        .skip(1)
        .try_fold(root, |value, part| match value {
            Json::List(items) => items.get(part.parse::<usize>().ok()?),
            _ => value.get(&part.replace("~1", "/").replace("~0", "~")),
        })
}

fn path_of(error: &ValidationError<'_>) -> Vec<Segment> {
    let segments = error
        .instance_path()
        .segments()
        .map(|segment| match segment {
            LocationSegment::Property(key) => Segment::Key((&*key).into()),
            LocationSegment::Index(index) => {
                Segment::Index(i64::try_from(index).unwrap_or(i64::MAX))
            }
        });
    segments.collect()
}

/// The library's messages quote whole schemas.
fn clipped(mut message: String) -> String {
    const LONGEST: usize = 300;
    if message.len() > LONGEST {
        message.truncate(message.floor_char_boundary(LONGEST));
        message.push('…');
    }
    message
}
