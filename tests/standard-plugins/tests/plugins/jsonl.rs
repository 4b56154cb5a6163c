//! The `jsonl` plugin.

use backstitch_sandbox::Failure;
use serde_json::{Value, json};

use crate::harness::{World, assert_fails};

const CLEAN: &str = "{\"z\":18446744073709551615,\"a\":\"Zoë\u{2028}\"}\nnull\n[0.1]\n";

fn rows() -> Value {
    json!([{"z": u64::MAX, "a": "Zoë\u{2028}"}, null, [0.1]])
}

fn read(bytes: impl AsRef<[u8]>, mut args: Value) -> Result<Value, Failure> {
    let world = World::new();
    world.put("in.jsonl", bytes);
    args["path"] = json!("/data/in.jsonl");
    world.pages("jsonl/read", args, 2)
}

#[test]
fn saved_forms_give_the_clean_rows() {
    let texts = [
        CLEAN.into(),
        format!("\u{FEFF}{}", CLEAN.replace("null", "\u{FEFF}null")),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', " \n\n  \n"),
        CLEAN.trim_end().into(),
    ];
    let utf16 = format!("\u{FEFF}{CLEAN}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        assert_eq!(
            read(&bytes, json!({})),
            Ok(rows()),
            "{}",
            bytes.escape_ascii()
        );
    }
    assert_eq!(
        read("1\n2\n3\n4\n5\n", json!({"chunk": 2})),
        Ok(json!([[1, 2], [3, 4], [5]]))
    );
    assert_eq!(read("", json!({"chunk": 2})), Ok(json!([])));
}

#[test]
fn other_forms_are_named_with_their_line() {
    let cases: [(&[u8], _, _); 6] = [
        (
            b"1\n\n2\n{\"a\":1,}\n",
            "bad_row",
            "/data/in.jsonl, line 4: it is not JSON",
        ),
        (b"[\n  1\n]\n", "bad_row", "`format: json`"),
        (b"{\n  \"a\": 1\n}\n", "bad_row", "cut off or indented"),
        (b"// exported\n1\n", "bad_row", "no comments"),
        (b"1\n\"\xE9\"\n", "encoding", "line 2: it is not UTF-8"),
        (b"\x1F\x8B\x08", "encoding", "gzip"),
    ];
    for (bytes, code, words) in cases {
        assert_fails(read(bytes, json!({})), code, words);
    }
    assert_fails(
        read(vec![b'1'; 17 << 20], json!({})),
        "size_limit",
        "line 1",
    );
    assert_eq!(
        read("1\nx\n2\n", json!({"skip_bad_rows": true})),
        Ok(json!([1, 2]))
    );
}

#[test]
fn rows_are_written_exactly_on_lines_of_their_own() {
    let world = World::new();
    world.put("out", "0");
    let result = world.run("jsonl/write", json!({"path": "/data/out", "rows": rows()}));
    assert_eq!(result, Ok(json!({"path": "/data/out", "rows": 3})));
    world
        .run("jsonl/write", json!({"path": "/data/out", "row": null}))
        .unwrap();
    assert_eq!(world.text("out"), format!("0\n{CLEAN}null\n"));
    assert_fails(
        world.run("jsonl/write", json!({"path": "/data/out"})),
        "invalid_arguments",
        "`rows`",
    );
}
