//! The result of a `pages` source.

use std::num::NonZeroU64;

use backstitch_sdk::{Failure, Result};
use serde::Serialize;

use crate::json::Json;

/// A page ends early at this size, so that long rows or large chunks do not multiply the
/// engine's memory by the `limit`.
const FULL: usize = 1 << 20;

/// The most for a page that cannot end early. It is built, checked and copied in 256MiB.
const MAX: usize = 32 << 20;

/// Some items, and the cursor for the rest.
#[derive(Serialize)]
pub struct Page<Cursor> {
    items: Json,
    next: Option<Cursor>,
}

/// Collects rows as JSON text, which takes a fraction of the memory of parsed values.
pub struct Pager {
    json: Vec<u8>,
    rows: u64,
    limit: Option<NonZeroU64>,
    chunk: Option<NonZeroU64>,
}

impl Pager {
    /// A page of at most `limit` items, each a row or else a list of `chunk` rows.
    pub fn new(limit: Option<NonZeroU64>, chunk: Option<NonZeroU64>) -> Self {
        Self {
            json: b"[".into(),
            rows: 0,
            limit,
            chunk,
        }
    }

    fn is_between_items(&self) -> bool {
        self.chunk.is_none_or(|chunk| self.rows % chunk == 0)
    }

    /// Whether the page should end here.
    pub fn is_full(&self) -> bool {
        let items = self.chunk.map_or(self.rows, |chunk| self.rows / chunk);
        let is_enough = |limit: NonZeroU64| items >= limit.get() || self.json.len() >= FULL;
        self.is_between_items() && self.limit.is_some_and(is_enough)
    }

    /// Adds a row, given as JSON.
    pub fn push(&mut self, row: &[u8]) -> Result<()> {
        let opens_chunk = self.chunk.is_some() && self.is_between_items();
        self.json.extend(match (self.rows, opens_chunk) {
            (0, false) => &b""[..],
            (0, true) => b"[",
            (_, false) => b",",
            (_, true) => b"],[",
        });
        self.json.extend(row);
        self.rows += 1;
        if self.json.len() > MAX {
            let remedy = match self.limit {
                Some(_) => "lower `chunk`",
                None => "use this step as a map's `pages` source",
            };
            let message = format!("the rows come to over {}MiB; {remedy}", MAX >> 20);
            return Err(Failure::new("size_limit", message));
        }
        Ok(())
    }

    /// Ends the page.
    pub fn finish<Cursor>(mut self, next: Option<Cursor>) -> Result<Page<Cursor>> {
        if self.chunk.is_some() && self.rows > 0 {
            self.json.push(b']');
        }
        self.json.push(b']');
        let items = Json::new(String::from_utf8(self.json)?.into())?;
        Ok(Page { items, next })
    }
}
