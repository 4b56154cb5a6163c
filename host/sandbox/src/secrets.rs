//! The values of a run's secrets.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use crate::Masker;

/// The values of secrets, by name. Clones share them, and `Debug` shows only the names.
#[derive(Clone, Default)]
pub struct Secrets {
    values: Arc<BTreeMap<String, String>>,
    masker: Masker,
}

impl Secrets {
    /// Takes names with their values.
    pub fn new(values: impl IntoIterator<Item = (String, String)>) -> Self {
        let values: BTreeMap<_, _> = values.into_iter().collect();
        Self {
            masker: Masker::new(values.values()),
            values: Arc::new(values),
        }
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }

    /// Masks all of these values.
    pub fn masker(&self) -> &Masker {
        &self.masker
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.values.keys()).finish()
    }
}

impl PartialEq for Secrets {
    fn eq(&self, other: &Self) -> bool {
        self.values == other.values
    }
}
