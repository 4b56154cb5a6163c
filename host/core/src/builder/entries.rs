//! The document under construction, and how it is written out.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use serde::{Serialize, Serializer};
use serde_json::Value;

use crate::units::format_duration;

/// A map that can hold a key twice, so that the loader reports a repeated name as it would in a file.
#[derive(Clone, Debug, Default)]
pub(super) struct MapBuilder(Vec<(String, Part)>);

#[derive(Clone, Debug)]
pub(super) enum Part {
    Value(Value),
    Map(MapBuilder),
    List(Vec<Part>),
    /// Written as the name of a file of its own.
    Workflow {
        name: String,
        entries: Arc<MapBuilder>,
    },
}

impl Part {
    pub(super) fn of(value: impl Into<Value>) -> Self {
        Self::Value(value.into())
    }

    pub(super) fn duration(duration: Duration) -> Self {
        Self::of(format_duration(duration))
    }

    pub(super) fn strings(items: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self::of(items.into_iter().map(Into::into).collect::<Vec<String>>())
    }
}

impl MapBuilder {
    pub(super) fn with(key: &str, part: Part) -> Self {
        Self(vec![(key.to_owned(), part)])
    }

    /// Gives `key` this value, in place of any it had.
    pub(super) fn set(&mut self, key: &str, part: Part) {
        *self.slot(key) = part;
    }

    pub(super) fn extend(&mut self, other: Self) {
        other
            .0
            .into_iter()
            .for_each(|(key, part)| self.set(&key, part));
    }

    /// Adds an entry even if the name is taken.
    pub(super) fn add(&mut self, name: impl Into<String>, part: Part) {
        self.0.push((name.into(), part));
    }

    /// Adds to the list under `key`.
    pub(super) fn push(&mut self, key: &str, part: Part) {
        match self.slot(key) {
            Part::List(items) => items.push(part),
            slot => *slot = Part::List(vec![part]),
        }
    }

    /// The map under `key`, which replaces anything there that is not a map.
    pub(super) fn map(&mut self, key: &str) -> &mut Self {
        let slot = self.slot(key);
        if !matches!(slot, Part::Map(_)) {
            *slot = Part::Map(match slot {
                Part::Value(value) => Self::from(value.take()),
                _ => Self::default(),
            });
        }
        match slot {
            Part::Map(entries) => entries,
            _ => unreachable!("it has just been made a map"),
        }
    }

    fn slot(&mut self, key: &str) -> &mut Part {
        let index = self
            .0
            .iter()
            .position(|(known, _)| known == key)
            .unwrap_or_else(|| {
                self.add(key, Part::of(()));
                self.0.len() - 1
            });
        &mut self.0[index].1
    }
}

/// The entries of an object; none for any other value.
impl From<Value> for MapBuilder {
    fn from(value: Value) -> Self {
        let Value::Object(entries) = value else {
            return Self::default();
        };
        Self(
            entries
                .into_iter()
                .map(|(key, value)| (key, Part::Value(value)))
                .collect(),
        )
    }
}

/// The name and text of the file of `workflow`, and then those of the workflows inside it.
pub(super) fn files(name: &str, workflow: &MapBuilder) -> Vec<(String, String)> {
    let files = OutputFiles::default();
    files.write(name, workflow);
    let mut written: Vec<_> = files.0.into_inner().into_iter().collect();
    // A file is finished after the files that it names.
    written.reverse();
    written
}

/// The text of each file, by name.
#[derive(Default)]
struct OutputFiles(RefCell<IndexMap<String, String>>);

impl OutputFiles {
    /// Gives the file's name. The same workflow used twice is one file.
    fn write(&self, name: &str, workflow: &MapBuilder) -> String {
        let text = serde_json::to_string_pretty(&Writing(workflow, self));
        let text = text.expect("keys are strings, so this cannot fail") + "\n";
        let in_name = |c: char| {
            if c.is_alphanumeric() || c == '-' {
                c
            } else {
                '_'
            }
        };
        let stem: String = name.chars().map(in_name).collect();

        let mut files = self.0.borrow_mut();
        let mut name = format!("{stem}.built.json");
        for number in 2.. {
            if files.get(&name).is_none_or(|known| *known == text) {
                break;
            }
            name = format!("{stem}.{number}.built.json");
        }
        files.insert(name.clone(), text);
        name
    }
}

struct Writing<'a, T>(&'a T, &'a OutputFiles);

impl Serialize for Writing<'_, MapBuilder> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(MapBuilder(entries), files) = self;
        serializer.collect_map(
            entries
                .iter()
                .map(|(key, part)| (key, Writing(part, files))),
        )
    }
}

impl Serialize for Writing<'_, Part> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self(part, files) = *self;
        match part {
            Part::Value(value) => value.serialize(serializer),
            Part::Map(entries) => Writing(entries, files).serialize(serializer),
            Part::List(items) => {
                serializer.collect_seq(items.iter().map(|item| Writing(item, files)))
            }
            Part::Workflow { name, entries } => {
                serializer.serialize_str(&files.write(name, entries))
            }
        }
    }
}
