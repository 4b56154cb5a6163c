//! Answers and files as real programs and people leave them.

use backstitch_sandbox::Failure;
use serde_json::{Value, json};

use crate::harness::{World, assert_fails};
use crate::http::{gzip, served};

const CUT: &str = r#"["a\uD83D", "\ude00\ud83d\ude00", "\\ud83d", {"\ud83d": "\ud83d\n"}]"#;

fn mended() -> Value {
    json!(["a�", "�😀", "\\ud83d", {"�": "�\n"}])
}

fn read(uses: &str, bytes: impl AsRef<[u8]>, mut args: Value) -> Result<Value, Failure> {
    let world = World::new();
    world.put("in", bytes);
    args["path"] = json!("/data/in");
    world.run(uses, args)
}

/// Has a server answer with `bytes`, and with the status and headers in `query`.
fn answer(bytes: &[u8], query: Value, mut args: Value) -> (World, Result<Value, Failure>) {
    let (world, url) = served();
    world.put("in", bytes);
    (args["url"], args["query"]) = (json!(url + "/mirror"), query);
    args["body_file"] = json!("/data/in");
    let result = world.run("http/post", args);
    (world, result)
}

#[test]
fn half_of_a_surrogate_pair_does_not_make_a_file_unreadable() {
    let json = read("file/read", CUT, json!({"format": "json"}));
    assert_eq!(json.unwrap(), mended());
    let page = read("jsonl/read", format!("{CUT}\n2\n"), json!({}));
    assert_eq!(page.unwrap()["items"], json!([mended(), 2]));
    let csv = format!("a\n\"{}\"\n", CUT.replace('"', "\"\""));
    let page = read("csv/read", csv, json!({"types": {"a": "json"}}));
    assert_eq!(page.unwrap()["items"], json!([{"a": mended()}]));
    let page = read("jsonl/read", b"\xFF\xFE\"\0\x3D\xD8\"\0", json!({}));
    assert_eq!(page.unwrap()["items"], json!(["�"]));
}

#[test]
fn a_truncated_character_does_not_make_a_response_unreadable() {
    let query = |status| json!({"content-type": "application/json", "status": status});
    let body = |bytes| answer(bytes, query(201), json!({})).1.unwrap()["body"].take();
    assert_eq!(body(CUT.as_bytes()), mended());
    assert_eq!(body(b"\"Zo\xC3\xAB \xF0\x9F\""), "Zoë �");
    assert_eq!(body(b"\"Zo\xC3\xAB \xED\xA0\xBD\""), "Zoë ���");
    assert_eq!(body(b"\"Zo\xEB\""), "Zoë");
    let failure = answer(CUT.as_bytes(), query(409), json!({})).1.unwrap_err();
    let details: Value = serde_json::from_str(&failure.details.unwrap()).unwrap();
    assert_eq!(details["body"], mended());
}

#[test]
fn a_charset_does_not_make_bytes_text() {
    let png = b"\x89PNG\r\n\x1a\n\0\0\xff\xfe";
    let cases: [(&[u8], _, _); 11] = [
        (png, "image/png;charset=UTF-8", None),
        (png, "application/octet-stream; charset=ISO-8859-1", None),
        (png, "text/plain; charset=utf-8", None),
        (
            b"%PDF-1.7\n%\xE2\xE3",
            "application/pdf; charset=latin1",
            None,
        ),
        (b"a\xFF", "application/x-thing; charset=utf-8", None),
        (
            b"\x08\x96\x01",
            "application/x-protobuf; charset=latin1",
            None,
        ),
        (
            b"Zo\xEB",
            "application/x-thing; charset=latin1",
            Some("Zoë"),
        ),
        (
            b"a\0b\0",
            "application/x-thing; charset=utf-16le",
            Some("ab"),
        ),
        (
            b"Zo\xC3\xAB",
            "application/octet-stream; charset=utf-8",
            Some("Zoë"),
        ),
        (b"<a>\xFF", "image/svg+xml; charset=utf-8", Some("<a>�")),
        (b"a\xFF", "text/html; charset=utf-8", Some("a�")),
    ];
    for (bytes, label, text) in cases {
        let (world, reply) = answer(bytes, json!({"content-type": label}), json!({}));
        let as_bytes = json!({"path": "/data/in", "format": "base64"});
        let wanted = match text {
            Some(text) => (json!(text), Value::Null),
            None => (world.run("file/read", as_bytes).unwrap(), json!("base64")),
        };
        let mut reply = reply.unwrap();
        assert_eq!(
            (reply["body"].take(), reply["encoding"].take()),
            wanted,
            "{label}"
        );
    }
}

#[test]
fn identity_downloads_a_stored_gzip_file_as_it_is() {
    let packed = gzip(b"[1]");
    let query = |media| json!({"content-type": media, "content-encoding": "gzip"});
    for (asked, wanted) in [
        ("identity", &packed[..]),
        ("Identity;q=1, *;q=0", &packed),
        ("gzip, identity", b"[1]"),
        ("identity, gzip;q=0.5", b"[1]"),
    ] {
        let args = json!({"headers": {"Accept-Encoding": asked}, "save_to": "/data/out"});
        let (world, reply) = answer(&packed, query("text/csv"), args);
        reply.unwrap();
        assert_eq!(std::fs::read(world.path("out")).unwrap(), wanted, "{asked}");
    }
    let args = json!({"headers": {"accept-encoding": "identity"}});
    let reply = |media| answer(&packed, query(media), args.clone()).1.unwrap();
    assert_eq!(reply("application/gzip")["encoding"], "base64");
    assert_eq!(reply("application/json")["body"], json!([1]));
}

#[test]
fn a_json_file_may_have_comments_and_trailing_commas() {
    let read = |text| read("file/read", text, json!({"format": "json"}));
    let text =
        "\u{FEFF}// \"é\r\n{\"a\": [1/**/, 2,/* ] */], // x\r\"//\": \"/* \\\", ] */\",\n} // end";
    assert_eq!(
        read(text).unwrap(),
        json!({"a": [1, 2], "//": "/* \", ] */"})
    );
    for text in [
        "[,]",
        "[1,,]",
        "{,}",
        "[1/**/2]",
        "[1],",
        "[1] /* cut",
        "{\"a\": 1,350}",
        "# a\n1",
        "\"a",
    ] {
        assert_fails(read(text), "invalid_json", "is not JSON");
    }
    assert_fails(read("/*\n*/ [\n1 2]"), "invalid_json", "line 3 column 3");
}

#[test]
fn one_column_keeps_its_header_or_is_ambiguous() {
    for cells in [
        ["a@x.org;b@x.org", "c@x.org;d@x.org", "e@x.org;f@x.org"],
        ["Home | Acme", "About | Acme", "Shop | Acme"],
        ["red\tblue", "blue\tgreen", "red\tgreen"],
        ["Smith, Al", "Doe, Jo", "Roe, Cy"],
        ["alone", "red;blue", "blue;green"],
    ] {
        let text = format!("value\n{}\n", cells.join("\n"));
        let read = |args| read("csv/read", &text, args);
        assert_fails(read(json!({})), "ambiguous", "`header: 1` for one column");
        let rows = Value::from_iter(cells.map(|cell| json!({"value": cell})));
        for args in [json!({"header": 1}), json!({"columns": ["value"]})] {
            assert_eq!(read(args).unwrap()["items"], rows);
        }
    }
}

#[test]
fn a_title_is_skipped_if_there_is_evidence_that_it_is_one() {
    for (text, args) in [
        ("Users\nname;age\nAl;7\n", json!({})),
        ("Users\nname;mail\nAl;al@x.org\n", json!({})),
        ("Users\n\nname;city\nAl;Rome\n", json!({})),
        ("Users\nname,city\nAl,Rome\n", json!({})),
        ("# Users\nname;city\nAl;Rome\n", json!({})),
        ("Users\nname;city\nAl;Rome\n", json!({"delimiter": ";"})),
        ("Users\nname;city\nAl;Rome\n", json!({"header": 2})),
        ("Users\nname;city\nAl;Rome\n", json!({"columns": ["name"]})),
    ] {
        let page = read("csv/read", text, args).expect(text);
        assert_eq!(page["items"][0]["name"], "Al", "{text}");
    }
}
