//! A map's `pages`: the calls that give its elements a batch at a time.

use std::collections::BTreeMap;

use backstitch_core::plan::{Retry, Uses};
use backstitch_core::{Failure, Json, code};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::env::StepEnv;
use super::plugin::PluginCall;
use crate::protocol::Arguments;
use crate::rules::Rules;
use crate::state::Stopped;

/// A page is compared with at least this many of the latest.
const RECENT_PAGES: usize = 64;

/// How many pages earlier rules remember, before they start anew.
const MAX_SEEN: usize = 100_000;

#[derive(Serialize, Deserialize)]
pub struct Pages {
    arguments: Arguments,
    fetched: u64,
    /// The `next` of the last page.
    cursor: Json,
    seen: Fingerprints,
}

/// Those of earlier pages, each with the number of its page.
#[derive(Default, Serialize, Deserialize)]
struct Fingerprints(BTreeMap<String, u64>);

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
        let (number, rules) = (self.fetched, map.shared.rules());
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
        if !self.seen.insert(number, &next, &items, rules) && rules.checks_map_sources() {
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
    ///
    /// Beside the latest pages, it keeps those numbered 0, 1, 2, 4, 8 and so on. A cycle of any
    /// length comes back to one of those, as in Brent's algorithm.
    fn insert(&mut self, number: u64, next: &Json, items: &Json, rules: Rules) -> bool {
        if rules.forgets_old_pages() && self.0.len() >= 2 * RECENT_PAGES {
            (self.0)
                .retain(|_, page| number - *page <= RECENT_PAGES as u64 || page.count_ones() <= 1);
        } else if self.0.len() == MAX_SEEN {
            self.0.clear();
        }
        let hash = Sha256::new()
            .chain_update(next.to_json())
            .chain_update(items.to_json());
        (self.0.insert(hex::encode(&hash.finalize()[..16]), number)).is_none()
    }
}
