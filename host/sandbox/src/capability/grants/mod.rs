//! What the operator grants, and what a workflow's `allow` narrows that to.

mod denial;
mod stored;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

pub(super) use self::denial::{Denial, flag_hint};
use super::{AnyGrant, Capability, GrantKind};
use crate::GrantError;

/// What a plugin may reach: a list of grants for each kind. It holds no secret's value, so a run
/// can store it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Grants {
    /// No list is empty, so that equal grants have equal maps.
    lists: BTreeMap<GrantKind, Vec<AnyGrant>>,
    /// How these were narrowed, so that a denial can say who must allow what. It is not stored.
    narrowing: Option<Arc<Narrowing>>,
}

/// A plugin's `allow`, and the grants that it was applied to.
#[derive(Debug, PartialEq, Eq)]
struct Narrowing {
    from: Grants,
    allow: BTreeMap<GrantKind, Vec<String>>,
}

impl Narrowing {
    /// The entries that limit `kind`, or `None` if it is not limited.
    fn allowed(&self, kind: GrantKind) -> Option<&[String]> {
        match self.allow.get(&kind) {
            Some(entries) => Some(entries),
            None if kind.is_kept_if_unlisted() => None,
            None => Some(&[]),
        }
    }
}

impl Grants {
    /// Adds a grant, written as the value of the kind's flag.
    pub fn add(&mut self, kind: GrantKind, text: &str) -> Result<(), GrantError> {
        let grant = kind.parse(text)?;
        self.lists.entry(kind).or_default().push(grant);
        Ok(())
    }

    /// Adds the grants in `other`. Each replaces any of the same kind and name.
    pub fn merge(&mut self, other: &Self) {
        for (kind, added) in &other.lists {
            let list = self.lists.entry(*kind).or_default();
            list.retain(|old| added.iter().all(|new| new.name() != old.name()));
            list.extend_from_slice(added);
        }
    }

    /// Removes the grants with this name, of every kind.
    pub fn revoke(&mut self, name: &str) {
        self.lists.retain(|_, list| {
            list.retain(|grant| grant.name() != name);
            !list.is_empty()
        });
    }

    /// The name of each grant of one kind. An origin is its own name.
    pub fn names(&self, kind: GrantKind) -> impl Iterator<Item = Cow<'_, str>> {
        self.list(kind).iter().map(AnyGrant::name)
    }

    /// What is left under a plugin's `allow`, which is given as each kind's key with its entries.
    ///
    /// It fails if a kind is unknown or an entry is malformed.
    pub fn narrow<'a>(
        &self,
        allow: impl IntoIterator<Item = (&'a str, Vec<String>)>,
    ) -> Result<Self, GrantError> {
        let allow = allow
            .into_iter()
            .map(|(key, entries)| Ok((GrantKind::from_key(key)?, entries)))
            .collect::<Result<_, GrantError>>()?;
        let narrowing = Narrowing {
            from: self.clone(),
            allow,
        };
        let mut narrowed = Self::default();
        for &kind in GrantKind::ALL {
            let list = match narrowing.allowed(kind) {
                Some(allowed) => kind.narrow(self, allowed)?,
                None => self.list(kind).to_vec(),
            };
            narrowed.set(kind, list);
        }
        narrowed.narrowing = Some(Arc::new(narrowing));
        Ok(narrowed)
    }

    /// The grants of one capability, in the order in which they were given.
    pub(super) fn of<'a, C: Capability<Grant: 'a>>(&'a self) -> impl Iterator<Item = &'a C::Grant> {
        self.list(C::KIND).iter().filter_map(C::downcast)
    }

    /// For a capability whose grants are plain names, whether this one is granted.
    pub(super) fn has<C: Capability<Grant = String>>(&self, name: &str) -> bool {
        self.of::<C>().any(|granted| granted == name)
    }

    /// The grants before any `allow` narrowed them.
    pub(super) fn operator(&self) -> &Self {
        self.narrowings()
            .last()
            .map_or(self, |narrowing| &narrowing.from)
    }

    fn list(&self, kind: GrantKind) -> &[AnyGrant] {
        self.lists.get(&kind).map_or(&[], Vec::as_slice)
    }

    fn set(&mut self, kind: GrantKind, list: Vec<AnyGrant>) {
        if list.is_empty() {
            self.lists.remove(&kind);
        } else {
            self.lists.insert(kind, list);
        }
    }

    fn narrowings(&self) -> impl Iterator<Item = &Narrowing> {
        std::iter::successors(self.narrowing.as_deref(), |it| it.from.narrowing.as_deref())
    }
}
