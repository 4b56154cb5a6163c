//! A map's `pages`: the calls that give its elements a batch at a time.

use std::collections::HashSet;

use sha2::{Digest, Sha256};

use super::Place;
use super::perform::Performance;
use crate::Arguments;
use crate::state::Stopped;
use backstitch_core::plan::{Retry, Uses};
use backstitch_core::{Failure, Json, code};

/// How many pages are remembered, so that a map's memory stays bounded.
const MAX_SEEN: usize = 100_000;

pub struct Pages<'a> {
    uses: &'a Uses,
    retry: Option<&'a Retry>,
    arguments: Arguments,
    limit: u64,
    fetched: u64,
    last: Page,
    /// The fingerprints of recent pages.
    seen: HashSet<[u8; 16]>,
}

#[derive(Default)]
struct Page {
    next: Json,
    items: Json,
}

impl Page {
    fn fingerprint(&self) -> [u8; 16] {
        let hash = Sha256::new()
            .chain_update(self.next.to_json())
            .chain_update(self.items.to_json());
        hash.finalize()[..16].try_into().expect("a hash is longer")
    }
}

impl<'a> Pages<'a> {
    pub async fn new(
        map: &Place,
        uses: &'a Uses,
        retry: Option<&'a Retry>,
        limit: u64,
    ) -> Result<Self, Stopped> {
        let arguments = map.resolver().arguments(&uses.call, None).await;
        Ok(Self {
            uses,
            retry,
            arguments: arguments.map_err(|failure| map.fail(failure))?,
            limit,
            fetched: 0,
            last: Page::default(),
            seen: HashSet::new(),
        })
    }

    /// Whether the page that was last fetched ends the source.
    pub fn are_over(&self) -> bool {
        self.last.next.is_null()
    }

    /// The items of the next page.
    pub async fn fetch(&mut self, map: &Place) -> Result<Json, Stopped> {
        let place = map.of_part(&format!("(page {})", self.fetched));
        self.fetched += 1;
        let arguments = self.arguments.adding([
            ("cursor".into(), self.last.next.clone()),
            ("limit".into(), self.limit.into()),
        ]);
        let answer = Performance::new(&place, self.uses, self.retry, arguments)
            .run_as_part()
            .await?;
        let part = |key| answer.get(key).cloned().unwrap_or_default();
        let page = Page {
            next: part("next"),
            items: part("items"),
        };
        let invalid = |message: &str| Err(place.fail(Failure::new(code::INVALID_RESULT, message)));
        if page.items.as_list().is_none() {
            return invalid("a page must be a map with the list `items` and the cursor `next`");
        }
        if !page.next.is_null() && page.next == self.last.next && !page.items.is_truthy() {
            return invalid(
                "the page is empty and `next` is the cursor that was passed, so it would never end; give a null `next` at the end",
            );
        }
        if self.seen.len() == MAX_SEEN {
            self.seen.clear();
        }
        if !self.seen.insert(page.fingerprint()) && map.world.rules().checks_map_sources() {
            return invalid(
                "the page has the same `items` and `next` as an earlier one, so it would never end; give a null `next` at the end",
            );
        }
        self.last = page;
        Ok(self.last.items.clone())
    }
}
