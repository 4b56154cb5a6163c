//! A row to write.

use std::borrow::Cow;

use backstitch_sdk::prelude::*;
use formats::json::{Json, Members};
use serde::Deserializer;

#[derive(JsonSchema)]
#[serde(untagged)]
pub enum Row {
    Map(#[schemars(with = "serde_json::Map<String, Value>")] Members),
    List(Vec<Json>),
    #[schemars(skip)]
    Other,
}

// An untagged enum that serde derives would round the numbers.
impl<'de> Deserialize<'de> for Row {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        let json = Json::deserialize(reader)?;
        let row = json.members().map(Self::Map);
        Ok(row
            .or_else(|| json.items().map(Self::List))
            .unwrap_or(Self::Other))
    }
}

impl Row {
    /// The cell of the column with this place and name.
    pub fn cell(&self, index: usize, name: &str) -> Option<&Json> {
        match self {
            Self::Map(cells) => cells.get(name),
            Self::List(cells) => cells.get(index),
            Self::Other => None,
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        let map = match self {
            Self::Map(cells) => Some(cells),
            _ => None,
        };
        map.into_iter().flat_map(Members::keys).map(String::as_str)
    }
}

pub fn text(cell: &Json) -> Cow<'_, str> {
    if cell.is_null() {
        "".into()
    } else {
        cell.text()
    }
}
