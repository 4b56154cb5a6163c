//! A CSV file gives the same rows, or fails, whether it is read at once or a row at a time.
//!
//! The plugin's source is linked here and built natively, over a file in memory in place of WASI's.

#![no_main]
#![allow(dead_code, reason = "only reading is called")]

extern crate self as support;

mod charset;
mod delimiter;
mod digest;
mod fs;
mod json;
mod layout;
mod page;
mod read;
mod record;
mod shown;
mod single_column;
mod text;
mod types;

use backstitch_sdk::Outcome;
use backstitch_sdk::testing::Harness;
use fs::{Path, changed};
use serde_json::{Value, json};

backstitch_sdk::plugin! { "read" => read::Read }

fn rows(limit: Option<u64>) -> Option<Vec<Value>> {
    let (mut rows, mut cursor) = (Vec::new(), Value::Null);
    loop {
        let args = json!({"path": "file", "limit": limit, "cursor": cursor});
        let Outcome::Done(mut page) = Harness::new(plugin(), "read", args).run().ok()? else {
            panic!("it neither halts nor adds steps");
        };
        rows.append(page["items"].as_array_mut().unwrap());
        cursor = page["next"].take();
        if cursor.is_null() {
            return Some(rows);
        }
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    fs::CONTENT.set(bytes.into());
    assert_eq!(rows(None), rows(Some(1)));
});
