//! Grants as JSON: an object with a list for each kind. It is part of the store's format.

use std::fmt;

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{GrantKind, Grants};

impl Serialize for Grants {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let stored = GrantKind::ALL
            .iter()
            .filter(|kind| kind.is_stored_if_empty() || self.lists.contains_key(kind));
        serializer.collect_map(stored.map(|&kind| (kind.key(), self.list(kind))))
    }
}

/// Refuses an unknown kind. Ignoring it would run a workflow without a grant that it relies on,
/// or drop the grant the next time a tenant's settings are saved.
impl<'de> Deserialize<'de> for Grants {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(GrantsVisitor)
    }
}

struct GrantsVisitor;

impl<'de> Visitor<'de> for GrantsVisitor {
    type Value = Grants;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of grants for each kind")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Grants, M::Error> {
        let mut grants = Grants::default();
        while let Some(key) = map.next_key::<String>()? {
            let kind = GrantKind::from_key(&key).map_err(M::Error::custom)?;
            grants.set(kind, kind.read_list(&mut map)?);
        }
        Ok(grants)
    }
}
