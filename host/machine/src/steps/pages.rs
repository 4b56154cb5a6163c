//! A map's `pages`: the calls that give its elements a batch at a time.

use std::collections::BTreeSet;

use backstitch_core::plan::{Retry, Uses};
use backstitch_core::{Failure, Json, code};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest, Sha256};

use super::env::StepEnv;
use super::plugin::PluginCall;
use crate::protocol::Arguments;
use crate::state::Stopped;

/// How many pages are remembered, so that a map's memory stays bounded.
const MAX_SEEN: usize = 100_000;

#[derive(Serialize, Deserialize)]
pub struct Pages {
    arguments: Arguments,
    fetched: u64,
    /// The `next` of the last page.
    cursor: Json,
    seen: Fingerprints,
}

/// Those of recent pages. They are saved as one string, which is quick to read.
#[derive(Default)]
struct Fingerprints(BTreeSet<[u8; 16]>);

impl Pages {
    pub async fn new(map: &StepEnv, uses: &Uses) -> Result<Self, Stopped> {
        let arguments = map.resolver().arguments(&uses.call, None).await;
        Ok(Self {
            arguments: arguments.map_err(|failure| map.fail(failure))?,
            fetched: 0,
            cursor: Json::Null,
            seen: Fingerprints::default(),
        })
    }

    /// Whether the page that was last fetched ends the source.
    pub fn are_over(&self) -> bool {
        self.cursor.is_null()
    }

    /// The items of the next page.
    pub async fn fetch(
        &mut self,
        map: &StepEnv,
        uses: &Uses,
        retry: Option<&Retry>,
        limit: u64,
    ) -> Result<Json, Stopped> {
        let (env, _progress) = map.of_part(&format!("(page {})", self.fetched));
        let arguments = self.arguments.adding([
            ("cursor".into(), self.cursor.clone()),
            ("limit".into(), limit.into()),
        ]);
        let page = PluginCall::part(uses, retry)
            .run_as_part(&env, &arguments)
            .await?;
        self.fetched += 1;
        let [next, items] = ["next", "items"].map(|key| page.get(key).cloned().unwrap_or_default());
        let invalid = |message: &str| Err(env.fail(Failure::new(code::INVALID_RESULT, message)));
        if items.as_list().is_none() {
            return invalid("a page must be a map with the list `items` and the cursor `next`");
        }
        if !next.is_null() && next == self.cursor && !items.is_truthy() {
            return invalid(
                "the page is empty and `next` is the cursor that was passed, so it would never end; give a null `next` at the end",
            );
        }
        if !self.seen.insert(&next, &items) && map.shared.rules().checks_map_sources() {
            return invalid(
                "the page has the same `items` and `next` as an earlier one, so it would never end; give a null `next` at the end",
            );
        }
        self.cursor = next;
        Ok(items)
    }
}

impl Fingerprints {
    /// Says whether the page is new.
    fn insert(&mut self, next: &Json, items: &Json) -> bool {
        if self.0.len() == MAX_SEEN {
            self.0.clear();
        }
        let hash = Sha256::new()
            .chain_update(next.to_json())
            .chain_update(items.to_json());
        (self.0).insert(hash.finalize()[..16].try_into().expect("a hash is longer"))
    }
}

impl Serialize for Fingerprints {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let bytes: Vec<u8> = self.0.iter().flatten().copied().collect();
        serializer.serialize_str(&hex::encode(bytes))
    }
}

impl<'de> Deserialize<'de> for Fingerprints {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = hex::decode(String::deserialize(deserializer)?).map_err(Error::custom)?;
        Ok(Self(bytes.as_chunks().0.iter().copied().collect()))
    }
}
