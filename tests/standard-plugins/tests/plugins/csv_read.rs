//! `csv/read`, on files as people and spreadsheets save them.

use backstitch_sandbox::Failure;
use serde_json::{Value, json};

use crate::harness::{World, assert_fails};

const CLEAN: &str = "id,name,city\n1,Zoë,\"São Paulo, SP\"\n2,\"Al \"\"B\"\"\",Köln\n3,Cy,\n";

fn rows() -> Value {
    json!([
        {"id": "1", "name": "Zoë", "city": "São Paulo, SP"},
        {"id": "2", "name": "Al \"B\"", "city": "Köln"},
        {"id": "3", "name": "Cy", "city": ""},
    ])
}

/// Reads the file whole and a row at a time, which must agree.
fn read(bytes: impl AsRef<[u8]>, mut args: Value) -> Result<Value, Failure> {
    let world = World::new();
    world.put("in.csv", bytes);
    args["path"] = json!("/data/in.csv");
    let whole = world
        .run("csv/read", args.clone())
        .map(|mut page| page["items"].take());
    assert_eq!(world.pages("csv/read", args, 1), whole);
    whole
}

fn delimited(delimiter: &str) -> String {
    CLEAN
        .replace(", ", "\0")
        .replace(',', delimiter)
        .replace('\0', ", ")
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn saved_forms_give_the_clean_rows() {
    let (header, body) = CLEAN.split_once('\n').unwrap();
    let texts = [
        CLEAN.into(),
        format!("\u{FEFF}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', "\r\r\n"),
        CLEAN.trim_end().into(),
        delimited(";"),
        delimited("\t"),
        delimited("|"),
        delimited(", "),
        format!("sep=;\r\n{}", delimited(";")),
        format!("\n\n{header}\n\n   \n{body},,\n,,\n\n"),
        format!("Users\n{CLEAN}"),
        format!("Users,,\n,,\n{CLEAN}"),
        format!("Users, by id\n\n{CLEAN}"),
        format!("# Exported: 2024-01-05\n# Source: shop\n{CLEAN}"),
        format!("id , name ,city \n{body}"),
        CLEAN.replace('\n', ",\n"),
        CLEAN.replace("\n3", &format!("\n\u{FEFF}{header}\n3")),
    ];
    let encoded = [
        utf16(
            &format!("\u{FEFF}{}", delimited("\t").replace('\n', "\r\n")),
            u16::to_le_bytes,
        ),
        utf16(&format!("\u{FEFF}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain(encoded) {
        assert_eq!(
            read(&bytes, json!({})),
            Ok(rows()),
            "{}",
            bytes.escape_ascii()
        );
    }
}

#[test]
fn odd_tables_are_read_as_they_are_meant() {
    for (text, expected) in [
        ("", json!([])),
        ("a,b\n", json!([])),
        (
            "a,b\r\n\"x\ny\", 5\" disk\r\n",
            json!([{"a": "x\ny", "b": " 5\" disk"}]),
        ),
        (
            "a,a,a_2\nx,y,z\n",
            json!([{"a": "x", "a_3": "y", "a_2": "z"}]),
        ),
        (",a\n0,x\n", json!([{"column_1": "0", "a": "x"}])),
        (
            "a;b\nx;1,5\ny;2,5\n",
            json!([{"a": "x", "b": "1,5"}, {"a": "y", "b": "2,5"}]),
        ),
        (
            "a\na\nx;y\n\"\"\n",
            json!([{"a": "a"}, {"a": "x;y"}, {"a": ""}]),
        ),
        (
            "a,b\nTotal,1\nx,2\n",
            json!([{"a": "Total", "b": "1"}, {"a": "x", "b": "2"}]),
        ),
    ] {
        assert_eq!(read(text, json!({})), Ok(expected), "{text:?}");
    }
}

#[test]
fn what_is_ambiguous_names_the_option_that_settles_it() {
    let cyrillic = encoding_rs::WINDOWS_1251.encode("a,b\nx,Москва\n").0;
    let japanese = encoding_rs::SHIFT_JIS.encode("a,b\nx,東京\n").0;
    let polish = encoding_rs::WINDOWS_1250.encode("a,b\nx,Wrocław\n").0;
    let number = json!({"types": {"b": "number"}});
    let cases: [(&[u8], _, _, _, _); 14] = [
        (
            &cyrillic,
            json!({}),
            "encoding",
            json!("cp1251"),
            json!("Москва"),
        ),
        (
            &japanese,
            json!({}),
            "encoding",
            json!("cp932"),
            json!("東京"),
        ),
        (
            &polish,
            json!({}),
            "encoding",
            json!("windows-1250"),
            json!("Wrocław"),
        ),
        (
            b"a,x;b\n1,2;3\n",
            json!({}),
            "delimiter",
            json!(";"),
            json!("3"),
        ),
        (
            b"1,x\n2,y\n",
            json!({"columns": ["a", "b"]}),
            "header",
            json!(false),
            json!("x"),
        ),
        (
            b"Title,\na,b\nx,y\n",
            json!({}),
            "header",
            json!(2),
            json!("y"),
        ),
        (
            b"Who,,What\na,b,c\nx,y,z\n",
            json!({}),
            "header",
            json!(2),
            json!("y"),
        ),
        (
            b"a,b\n,kg\nx,1\ny,2\n",
            json!({}),
            "skip",
            json!(1),
            json!("1"),
        ),
        (
            b"a,b\nx,1\nTotal,1\n",
            json!({}),
            "totals",
            json!("skip"),
            json!("1"),
        ),
        (
            b"a;b\nx;1.234\n",
            number.clone(),
            "decimal",
            json!(","),
            json!(1234),
        ),
        (
            b"a,b\nx,\"1,234.5\"\n",
            number.clone(),
            "decimal",
            json!("."),
            json!(1234.5),
        ),
        (
            "a;b\nx;-1\u{A0}234,5\n".as_bytes(),
            number,
            "decimal",
            json!(","),
            json!(-1234.5),
        ),
        (b"a,b\nx\n", json!({}), "pad", json!(true), json!("")),
        (
            b"a\tb\nx\t\"y\" z\n",
            json!({}),
            "quotes",
            json!(false),
            json!("\"y\" z"),
        ),
    ];
    for (bytes, mut args, option, setting, cell) in cases {
        let case = bytes.escape_ascii();
        let message = read(bytes, args.clone()).expect_err(option).message;
        assert!(message.contains(&format!("`{option}")), "{case}: {message}");
        args[option] = setting;
        assert_eq!(read(bytes, args).unwrap()[0]["b"], cell, "{case}");
    }
}

#[test]
fn a_bad_row_is_reported_with_its_line() {
    let cases: [(&[u8], _, _); 6] = [
        (
            b"a,b\n\"x\ny\",1\n\nx,1,2\n",
            "bad_row",
            "/data/in.csv, line 5: it has 3 cells",
        ),
        (
            b"a,b\nx,1\n\"y,2\nz,3\n",
            "bad_row",
            "line 3: a quote is never closed",
        ),
        (
            b"a,b\nx,1\ny,one\n",
            "bad_row",
            "line 3: \"one\" in the column \"b\" is not an integer",
        ),
        (
            b"a,b\n\xC3\xA9,1\n\xE9,2\n",
            "encoding",
            "line 3: it is not UTF-8",
        ),
        (b"PK\x03\x04", "encoding", ".xlsx"),
        (b"a,c\n", "missing_column", "the columns are \"a\", \"c\""),
    ];
    for (bytes, code, words) in cases {
        assert_fails(read(bytes, json!({"types": {"b": "integer"}})), code, words);
    }
    let skipping = read("a,b\nx,1,2\ny,3\n", json!({"skip_bad_rows": true}));
    assert_eq!(skipping, Ok(json!([{"a": "y", "b": "3"}])));
}

#[test]
fn types_and_columns_are_given_on_request() {
    let text =
        "Zip,User ID,price,OK,tags,other\n01234,18446744073709551615,0.1,TRUE,[1],x\n,3.0,,no,,x\n";
    let args = json!({
        "columns": ["user_id", "zip", "price", "ok", "tags"],
        "types": {"user_id": "integer", "price": "number", "ok": "boolean", "tags": "json"},
    });
    let expected = json!([
        {"user_id": u64::MAX, "zip": "01234", "price": 0.1, "ok": true, "tags": [1]},
        {"user_id": 3, "zip": "", "price": null, "ok": false, "tags": null},
    ]);
    assert_eq!(read(text, args).unwrap().to_string(), expected.to_string());
    assert_fails(
        read(text, json!({"columns": ["age"]})),
        "missing_column",
        "no column \"age\"",
    );
}

#[test]
fn long_files_are_paged_and_chunked_across_blocks() {
    let row =
        |n: usize| json!({"n": n.to_string(), "text": format!("é{}\r\n.", "x".repeat(n % 90))});
    let rows = Vec::from_iter((0..4001).map(row));
    let line = |it: &Value| format!("{},\"{}\"\r\n", it["n"], it["text"].as_str().unwrap());
    let text = format!(
        "\u{FEFF}n,text\r\n{}",
        String::from_iter(rows.iter().map(line))
    );
    for bytes in [utf16(&text, u16::to_le_bytes), text.into_bytes()] {
        let world = World::new();
        world.put("in.csv", bytes);
        let chunks = world.pages("csv/read", json!({"path": "/data/in.csv", "chunk": 250}), 7);
        assert!(chunks.unwrap() == json!(Vec::from_iter(rows.chunks(250))));
    }
}

#[test]
fn a_page_seeks_to_its_cursor_and_notices_a_replaced_file() {
    let world = World::new();
    let text = format!("a,b\n{}last,1\n", "x,y\n".repeat(1000));
    world.put("in.csv", &text);
    let page = world
        .run("csv/read", json!({"path": "/data/in.csv", "limit": 1000}))
        .unwrap();
    let next = || {
        world.run(
            "csv/read",
            json!({"path": "/data/in.csv", "cursor": page["next"]}),
        )
    };
    // Read from the top, this would fail; and rows that are added later are not part of the source.
    world.put("in.csv", text.replacen("a,b", "\"\"\"", 1) + "more,2\n");
    assert_eq!(
        next(),
        Ok(json!({"items": [{"a": "last", "b": "1"}], "next": null}))
    );
    world.put("in.csv", text.replace('x', "z"));
    assert_fails(next(), "changed", "between two pages");
}
