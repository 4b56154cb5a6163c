//! A CSV file gives the same rows, or fails, whether it is read at once or a row at a time.

#![no_main]

use backstitch_sdk::Result;
use csv_reader::Read;
use formats::text::{Lines, Source};
use serde_json::{Value, json};

struct InMemory(Vec<u8>);

impl Source for InMemory {
    fn size(&self) -> Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        Ok(self.0[offset as usize..][..length].into())
    }

    /// Small, so that short inputs span several blocks.
    fn block_size(&self) -> u64 {
        16
    }
}

/// All the rows, read in pages of `limit`. `None` if the file is refused.
fn rows(bytes: &[u8], limit: Option<u64>) -> Option<Vec<Value>> {
    let (mut rows, mut cursor) = (Vec::new(), Value::Null);
    loop {
        let args = json!({"path": "file", "limit": limit, "cursor": cursor});
        let read: Read = serde_json::from_value(args).unwrap();
        let page = read.page(&|path, bookmark| {
            Lines::new(path.into(), Box::new(InMemory(bytes.into())), bookmark)
        });
        let page = page.inspect_err(|failure| assert_ne!(failure.code, "changed"));
        let text = serde_json::to_string(&page.ok()?).unwrap();
        let mut page: Value = serde_json::from_str(&text).unwrap();
        rows.append(page["items"].as_array_mut().unwrap());
        cursor = page["next"].take();
        if cursor.is_null() {
            return Some(rows);
        }
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert_eq!(rows(bytes, None), rows(bytes, Some(1)));
});
