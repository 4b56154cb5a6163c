//! Any number and any text survive each plugin's way in and out.

use fastrand::Rng;
use serde_json::{Value, json};

use crate::harness::{World, assert_fails};
use crate::http::served;

fn digits(rng: &mut Rng) -> String {
    let mut digits = rng.u8(1..10).to_string();
    digits.extend((0..rng.usize(..60)).map(|_| rng.digit(10)));
    digits
}

/// Pairs of a number and a text.
fn samples(seed: u64) -> Vec<(String, String)> {
    let mut rng = Rng::with_seed(seed);
    let numbers = [
        "123456789012345678901",
        "1234567.123456789012345678",
        "-1e400",
        "1e-400",
    ];
    let mut numbers = numbers.map(String::from).to_vec();
    for _ in 0..30 {
        let whole = ["", "-"][rng.usize(..2)].to_owned() + &digits(&mut rng);
        numbers.push(match rng.u8(..3) {
            0 => whole,
            1 => format!("{whole}.{:018}1", rng.u64(..)),
            _ => format!("{whole}.{:018}1e{}", rng.u64(..), rng.i32(-999..999)),
        });
    }
    let awkward = [
        "\"", "\\", "\\ud83d", "//", "/*", ",]", ";", "\r\n", "\n", " ", "{", "&=",
    ];
    let piece = |rng: &mut Rng| match rng.u8(..3) {
        0 => rng.char(..).to_string(),
        1 => rng.char('\0'..='~').to_string(),
        _ => awkward[rng.usize(..awkward.len())].into(),
    };
    let mut text = || (0..rng.usize(..12)).map(|_| piece(&mut rng)).collect();
    numbers.into_iter().map(|it| (it, text())).collect()
}

/// With keys that serde_json takes for signals of its own.
fn document(number: &str, text: &str) -> String {
    let text = json!(text);
    format!(
        r#"{{"$serde_json::private::RawValue":"1","n":[{number},{{}}],"o":{{"$serde_json::private::Number":"2",{text}:{text}}}}}"#
    )
}

#[test]
fn through_json_files() {
    let world = World::new();
    for (index, (number, text)) in samples(1).iter().enumerate() {
        let (json, path) = (document(number, text), format!(r#""path":"/data/{index}""#));
        let run = |uses, rest: &str| world.run_raw(uses, &format!("{{{path}{rest}}}")).unwrap();
        run("jsonl/write", &format!(r#","rows":[ {json} ]"#));
        run("jsonl/write", &format!(r#","row":{number}"#));
        run("file/append", &format!(r#","content":[ {json}, 1 ]"#));
        let lines = format!("{json}\n{number}\n[{json},1]\n");
        assert_eq!(world.text(&index.to_string()), lines);
        let page = format!(r#"{{"items":[{json},{number},[{json},1]],"next":null}}"#);
        assert_eq!(run("jsonl/read", ""), page);

        run("file/write", &format!(r#","content":{json}"#));
        let written = world.text(&index.to_string());
        world.put(&index.to_string(), format!("{written} // saved by hand"));
        let read = run("file/read", r#","format":"json""#);
        assert_eq!(read.trim(), written.trim());
        run(
            "file/write",
            &format!(r#","format":"text","content":{read}"#),
        );
        assert_eq!(world.text(&index.to_string()), json);

        run("file/write", &format!(r#","content":{}"#, json!(text)));
        assert_eq!(world.text(&index.to_string()), *text);
    }
}

#[test]
fn a_json_file_is_indented_as_serde_json_does_it() {
    let world = World::new();
    let content = json!({"a": [[], {}, [1, {"b": [null]}]], "[": "{,:", "c": {"d": {}}});
    let args = json!({"path": "/data/a", "content": content});
    world.run("file/write", args).unwrap();
    assert_eq!(world.text("a"), format!("{content:#}\n"));
}

#[test]
fn through_csv() {
    let world = World::new();
    let row = |(number, text): &(String, String)| {
        format!(
            r#"{{"n":{number},"t":{},"j":{}}}"#,
            json!(text),
            document(number, text)
        )
    };
    let mut samples = samples(2);
    // Such text gets an apostrophe, so that a spreadsheet does not run it.
    samples.iter_mut().for_each(|(_, text)| text.insert(0, 'a'));
    let rows = Vec::from_iter(samples.iter().map(row)).join(",");
    let args = format!(r#"{{"path":"/data/a","rows":[{rows}]}}"#);
    world.run_raw("csv/write", &args).unwrap();
    let args = r#"{"path":"/data/a","types":{"n":"number","j":"json"}}"#;
    let page = format!(r#"{{"items":[{rows}],"next":null}}"#);
    assert_eq!(world.run_raw("csv/read", args).unwrap(), page);
}

#[test]
fn a_typed_cell_keeps_its_digits_and_is_not_guessed_at() {
    let world = World::new();
    let read = |cell: &str, kind: &str, decimal: &str| {
        world.put("a", format!("k;n\nx;{cell}\n"));
        let args = json!({"path": "/data/a", "types": {"n": kind}, "decimal": decimal});
        world.run_raw("csv/read", &args.to_string())
    };
    for (cell, kind, decimal, number) in [
        (
            "+00123456789012345678901.0",
            "integer",
            ".",
            "123456789012345678901",
        ),
        (
            "-123.456.789.012.345.678.901",
            "integer",
            ",",
            "-123456789012345678901",
        ),
        (
            "1 234 567,123456789012345678",
            "number",
            ",",
            "1234567.123456789012345678",
        ),
        (
            "-.10000000000000000001",
            "number",
            ".",
            "-0.10000000000000000001",
        ),
        ("1.E400", "number", ".", "1E400"),
        ("1.50", "number", ".", "1.5"),
        ("5.", "number", ".", "5.0"),
        ("-0", "number", ".", "0"),
        ("0,125", "number", ",", "0.125"),
        ("1.125", "number", ",", "1125"),
    ] {
        let page = format!(r#"{{"items":[{{"k":"x","n":{number}}}],"next":null}}"#);
        assert_eq!(read(cell, kind, decimal), Ok(page), "{cell}");
    }
    for cell in [
        "0.125",
        "-0.125",
        "1234.567",
        ".125",
        "01.125",
        "1.234 567",
        "0.125,5e3",
    ] {
        assert_fails(read(cell, "number", ","), "bad_row", "`decimal`");
        let mirrored = cell.replace('.', "_").replace(',', ".").replace('_', ",");
        assert_fails(read(&mirrored, "number", "."), "bad_row", "`decimal`");
    }
    for cell in ["inf", "NaN", "1e", "--1"] {
        assert_fails(read(cell, "number", "."), "bad_row", "is not a number");
    }
    assert_fails(read("1.5", "integer", "."), "bad_row", "is not an integer");
}

#[test]
fn through_http() {
    let (world, url) = served();
    for (number, text) in samples(3) {
        let json = document(&number, &text);
        let mirror = |status| {
            let url = format!("{url}/mirror?content-type=application/json&status={status}");
            world.run_raw("http/post", &format!(r#"{{"url":"{url}","json":{json}}}"#))
        };
        let body = format!(r#""body":{json}"#);
        let (result, details) = (
            mirror(201).unwrap(),
            mirror(502).unwrap_err().details.unwrap(),
        );
        assert!(result.contains(&body), "{result}");
        assert!(details.contains(&body), "{details}");

        let map = format!(r#"{{"n":[{number}],"t":{}}}"#, json!(text));
        let args =
            format!(r#"{{"url":"{url}","query":{map},"form":{map},"headers":{{"n":{number}}}}}"#);
        let result = world.run_raw("http/post", &args).unwrap();
        let seen = &serde_json::from_str::<Value>(&result).unwrap()["body"];
        let uri = seen["uri"].as_str().unwrap().parse().unwrap();
        let query = axum::extract::Query::<Value>::try_from_uri(&uri).unwrap();
        assert_eq!(query.0, json!({"n": number, "t": text}));
        assert_eq!(seen["body"].as_str(), uri.query());
        assert_eq!(seen["headers"]["n"], number);
    }
}

#[test]
fn a_long_text_fits_in_the_default_memory() {
    let world = World::new();
    let text = format!("{}\n", "a".repeat(1023)).repeat(48 << 10);
    let content = text.replace('\n', "\\n");
    let args = format!(r#"{{"path":"/data/a","content":"{content}"}}"#);
    world.run_raw("file/write", &args).unwrap();
    assert!(world.text("a") == text);
}
