//! A map's `pages`: the calls that give its elements a batch at a time.

use super::Place;
use super::perform::Performance;
use crate::plan::{Retry, Uses};
use crate::run::Arguments;
use crate::run::machine::Stopped;
use crate::{Failure, Json, code};

pub struct Pages<'a> {
    uses: &'a Uses,
    retry: Option<&'a Retry>,
    arguments: Arguments,
    limit: u64,
    fetched: u64,
    last: Page,
    /// The last page whose number is a power of two. A cycle of any length comes back to one.
    checkpoint: Page,
}

#[derive(Clone, Default, PartialEq)]
struct Page {
    next: Json,
    items: Json,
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
            checkpoint: Page::default(),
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
        if (page == self.last || page == self.checkpoint) && map.world.rules().checks_map_sources()
        {
            return invalid(
                "the page has the same `items` and `next` as an earlier one, so it would never end; give a null `next` at the end",
            );
        }
        if self.fetched.is_power_of_two() {
            self.checkpoint = page.clone();
        }
        self.last = page;
        Ok(self.last.items.clone())
    }
}
