//! A path into a variable, such as `steps.a.items[0]`.

use std::fmt;

use crate::{Json, Name};

/// A variable and as much of the path into it as is written out.
///
/// `steps.a.items[i].id` gives `steps.a.items` and `i`. A method's name is not part of the path.
#[derive(Clone, Debug, PartialEq)]
pub struct Reference {
    /// The variable: `steps`, `inputs`, `item`.
    pub root: Name,
    /// The keys and positions after it.
    pub path: Vec<Segment>,
}

/// One part of a path.
#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    /// `.name` or `["name"]`.
    Key(Name),
    /// `[0]`; a negative one counts from the end.
    Index(i64),
}

impl Segment {
    /// The part of `value` that this names.
    pub fn of<'a>(&self, value: &'a Json) -> Option<&'a Json> {
        match self {
            Self::Key(key) => value.get(key),
            Self::Index(index) => {
                let list = value.as_list()?;
                let from_start = if *index < 0 {
                    index.checked_add_unsigned(list.len() as u64)?
                } else {
                    *index
                };
                list.get(usize::try_from(from_start).ok()?)
            }
        }
    }
}

impl Reference {
    /// The first key of the path: `a` in `steps.a.items`.
    pub fn first_key(&self) -> Option<&Name> {
        match self.path.first() {
            Some(Segment::Key(key)) => Some(key),
            _ => None,
        }
    }

    /// Follows the path through `value`, which is what its first `skip` segments lead to.
    /// The error says what was there instead.
    pub fn follow<'a>(&self, skip: usize, mut value: &'a Json) -> Result<&'a Json, String> {
        for (at, segment) in self.path.iter().enumerate().skip(skip) {
            value = segment.of(value).ok_or_else(|| {
                format!(
                    "`{}` is undefined: `{}` is {}",
                    self.prefix(at + 1),
                    self.prefix(at),
                    describe(value)
                )
            })?;
        }
        Ok(value)
    }

    fn prefix(&self, length: usize) -> Self {
        Self {
            root: self.root.clone(),
            path: self.path[..length].to_vec(),
        }
    }
}

/// The shape of a value. Its content is left out, since it may be large or sensitive.
fn describe(value: &Json) -> String {
    const KEYS_SHOWN: usize = 12;
    match value {
        Json::Map(map) if map.is_empty() => "an empty map".into(),
        Json::Map(map) => {
            let keys: Vec<_> = map
                .keys()
                .take(KEYS_SHOWN)
                .map(|key| format!("`{key:.60}`"))
                .collect();
            let more = if map.len() > KEYS_SHOWN { ", …" } else { "" };
            format!("a map with the keys {}{more}", keys.join(", "))
        }
        Json::List(list) => format!("a list of {}", list.len()),
        other => other.kind().into(),
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.root)?;
        self.path.iter().try_for_each(|segment| match segment {
            Segment::Key(key) if is_identifier(key) => write!(f, ".{key}"),
            Segment::Key(key) => write!(f, "[{key:?}]"),
            Segment::Index(index) => write!(f, "[{index}]"),
        })
    }
}

/// Whether `key` can follow a dot.
pub(crate) fn is_identifier(key: &str) -> bool {
    key.starts_with(|c: char| !c.is_numeric())
        && key.chars().all(|c| c.is_alphanumeric() || c == '_')
}
