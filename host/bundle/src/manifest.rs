//! What a bundle says of itself. It is the `config` of the OCI image.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Deserializer, Serialize};

use crate::archive::check_path;
use crate::image::parse;
use crate::{Error, FORMAT, Result, quoted};

/// What a bundle says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Manifest {
    /// The version of the format.
    pub format: u64,
    /// The bundle's name.
    pub name: String,
    /// Its version, which is any text.
    pub version: String,
    /// What it is for.
    pub description: Option<String>,
    /// The file that runs. A set of plugins has none.
    pub workflow: Option<String>,
    /// The digest of each workflow file, by path.
    pub files: BTreeMap<String, String>,
    /// The digest of each component, by `NAME`, or by `FILE#NAME` if a workflow file declares it.
    pub plugins: BTreeMap<String, String>,
    /// The grants that it asks for.
    pub grants: Needs,
}

/// The grants that a bundle asks for. Asking grants nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Needs {
    /// Folders, as `NAME` or `NAME:ro`.
    pub dirs: BTreeSet<String>,
    /// Origins.
    pub http: BTreeSet<String>,
    /// Services of the gateway.
    pub services: BTreeSet<String>,
    /// Secrets.
    pub secrets: BTreeSet<String>,
    /// Every other kind of grant, by its key.
    #[serde(flatten, deserialize_with = "read_lists")]
    other: BTreeMap<String, BTreeSet<String>>,
    /// The plugins that may need more, because the workflow does not say all that they reach.
    pub unstated: BTreeSet<String>,
}

/// Keeps the keys that hold a list of strings. Format 1 lets a manifest have any other key too.
fn read_lists<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, BTreeSet<String>>, D::Error> {
    let entries = BTreeMap::<String, serde_json::Value>::deserialize(deserializer)?;
    let list = |(key, value)| Some((key, serde_json::from_value(value).ok()?));
    Ok(entries.into_iter().filter_map(list).collect())
}

/// Each kind of grant in `needs`, by key, with its entries. The kinds may include some that this
/// version does not know. This is not a method, so that it stays out of the stable API.
pub fn needs_by_kind(needs: &Needs) -> impl Iterator<Item = (&str, &BTreeSet<String>)> {
    let fields = [
        ("dirs", &needs.dirs),
        ("http", &needs.http),
        ("services", &needs.services),
        ("secrets", &needs.secrets),
    ];
    let other = needs
        .other
        .iter()
        .map(|(kind, entries)| (kind.as_str(), entries));
    fields.into_iter().chain(other)
}

/// The entries of the kind of grant with this key, for editing.
pub fn needs_of_kind<'a>(needs: &'a mut Needs, kind: &str) -> &'a mut BTreeSet<String> {
    match kind {
        "dirs" => &mut needs.dirs,
        "http" => &mut needs.http,
        "services" => &mut needs.services,
        "secrets" => &mut needs.secrets,
        _ => needs.other.entry(kind.into()).or_default(),
    }
}

impl Manifest {
    /// A newer format may have any other shape, so its number is read first.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u64,
        }
        match parse::<Versioned>("its manifest", bytes)?.format {
            0 => return Err(Error::damaged("there is no format 0")),
            1..=FORMAT => {}
            newer => {
                return Err(Error(format!(
                    "the bundle has format {newer}, and Backstitch {} reads up to format {FORMAT}; upgrade Backstitch",
                    env!("CARGO_PKG_VERSION")
                )));
            }
        }
        let manifest: Self = parse("its manifest", bytes)?;
        manifest.check().map(|()| manifest)
    }

    fn check(&self) -> Result<()> {
        self.files.keys().try_for_each(|path| check_path(path))?;
        if let Some(workflow) = self
            .workflow
            .as_ref()
            .filter(|it| !self.files.contains_key(*it))
        {
            return Err(Error::damaged(format!(
                "its workflow {} is not among its files",
                quoted(workflow)
            )));
        }
        // These names are shown as flags for the operator to paste. A `=` would let the bundle
        // choose which of the operator's files a flag points at.
        let Needs {
            dirs,
            secrets,
            other,
            ..
        } = &self.grants;
        let mut names = dirs.iter().chain(secrets).chain(other.values().flatten());
        match names.find(|name| name.contains('=')) {
            Some(name) => Err(Error(format!(
                "the bundle asks for {}, but it may only name a folder or a secret; remove the `=` and what follows",
                quoted(name)
            ))),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_key_of_any_shape_is_read() {
        let text = r#"{"http": ["https://a"], "mail": ["smtp"], "later": {"a": 1}}"#;
        let needs: Needs = serde_json::from_str(text).unwrap();
        let listed = needs_by_kind(&needs).filter(|(_, entries)| !entries.is_empty());
        assert_eq!(
            Vec::from_iter(listed.map(|(kind, _)| kind)),
            ["http", "mail"]
        );
    }
}
