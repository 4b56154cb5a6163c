//! The entries of a JSON object.

use std::slice;

use indexmap::IndexMap;

use super::Json;
use crate::Name;

/// Up to this many keys are found sooner by comparing them than by hashing.
const FEW: usize = 16;

/// The entries of a JSON object, in the order written.
#[derive(Clone)]
pub struct Map(Entries);

#[derive(Clone)]
enum Entries {
    Few(Vec<(Name, Json)>),
    Many(Box<IndexMap<Name, Json>>),
}

impl Map {
    /// No entries.
    pub fn new() -> Self {
        Self(Entries::Few(Vec::new()))
    }

    /// How many entries it has.
    pub fn len(&self) -> usize {
        match &self.0 {
            Entries::Few(entries) => entries.len(),
            Entries::Many(entries) => entries.len(),
        }
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The value under `key`, and how many entries come before it.
    pub fn find(&self, key: &str) -> Option<(usize, &Json)> {
        match &self.0 {
            Entries::Few(entries) => {
                let position = entries.iter().position(|(name, _)| &**name == key)?;
                Some((position, &entries[position].1))
            }
            Entries::Many(entries) => {
                let (position, _, value) = entries.get_full(key)?;
                Some((position, value))
            }
        }
    }

    /// The value under `key`.
    pub fn get(&self, key: &str) -> Option<&Json> {
        self.find(key).map(|(_, value)| value)
    }

    /// Whether it has `key`.
    pub fn contains_key(&self, key: &str) -> bool {
        self.find(key).is_some()
    }

    /// Sets the value under `key`. A key that is there already keeps its place.
    pub fn insert(&mut self, key: Name, value: Json) {
        let entries = match &mut self.0 {
            Entries::Few(entries) => entries,
            Entries::Many(entries) => return drop(entries.insert(key, value)),
        };
        match entries.iter_mut().find(|(name, _)| *name == key) {
            Some((_, old)) => *old = value,
            None => entries.push((key, value)),
        }
        if entries.len() > FEW {
            self.0 = Entries::Many(Box::new(entries.drain(..).collect()));
        }
    }

    /// Its entries.
    pub fn iter(&self) -> Iter<'_> {
        match &self.0 {
            Entries::Few(entries) => Iter(entries.iter(), Default::default()),
            Entries::Many(entries) => Iter(Default::default(), entries.iter()),
        }
    }

    /// Its keys.
    pub fn keys(&self) -> impl Iterator<Item = &Name> + Clone {
        self.iter().map(|(key, _)| key)
    }

    /// Its values.
    pub fn values(&self) -> impl Iterator<Item = &Json> + Clone {
        self.iter().map(|(_, value)| value)
    }
}

/// The entries of a [`Map`].
#[derive(Clone)]
pub struct Iter<'a>(
    slice::Iter<'a, (Name, Json)>,
    indexmap::map::Iter<'a, Name, Json>,
);

impl<'a> Iterator for Iter<'a> {
    type Item = (&'a Name, &'a Json);

    fn next(&mut self) -> Option<Self::Item> {
        let few = self.0.next().map(|(key, value)| (key, value));
        few.or_else(|| self.1.next())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let left = self.0.len() + self.1.len();
        (left, Some(left))
    }
}

impl<'a> IntoIterator for &'a Map {
    type Item = (&'a Name, &'a Json);
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

impl Default for Map {
    fn default() -> Self {
        Self::new()
    }
}

/// Order does not count.
impl PartialEq for Map {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len()
            && self
                .iter()
                .all(|(key, value)| other.get(key) == Some(value))
    }
}

impl Extend<(Name, Json)> for Map {
    fn extend<I: IntoIterator<Item = (Name, Json)>>(&mut self, entries: I) {
        for (key, value) in entries {
            self.insert(key, value);
        }
    }
}

impl FromIterator<(Name, Json)> for Map {
    fn from_iter<I: IntoIterator<Item = (Name, Json)>>(entries: I) -> Self {
        let entries = entries.into_iter();
        let mut map = Self(Entries::Few(Vec::with_capacity(
            entries.size_hint().0.min(FEW),
        )));
        map.extend(entries);
        map
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_and_large_maps_behave_as_an_index_map_does() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut map, mut model) = (Map::new(), IndexMap::new());
        for value in 0..200 {
            let key = Name::from(random.usize(..3 * FEW).to_string());
            let expected = model.get_full(&key).map(|(at, _, value)| (at, value));
            assert_eq!(map.find(&key), expected);
            map.insert(key.clone(), value.into());
            model.insert(key, Json::from(value));
            assert!(map.iter().eq(&model));
            assert!(map == model.clone().into_iter().rev().collect());
        }
        assert!(map.len() > FEW);
    }
}
