//! YAML and JSON as people save them.

use backstitch_core::Json;
use backstitch_core::document::Document;

use crate::support::*;

fn value(text: impl AsRef<[u8]>) -> Json {
    Document::parse("data.yaml", text.as_ref())
        .unwrap()
        .value()
        .clone()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn every_way_of_saving_gives_the_clean_result() {
    let clean =
        "steps:\n  größe:\n    collect: |\n      naïve 🧵\n  b: {collect: '${{ steps.größe }}'}\n";
    let marked = format!("\u{feff}{clean}");
    let variants = [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        clean.replace(":\n", ":  \t\n").into(),
        clean.trim_end().into(),
        format!("%YAML 1.2\n---\n{clean}...\n").into(),
        format!("---\n{clean}---\n").into(),
    ];
    for bytes in variants {
        assert_eq!(value(&bytes), value(clean));
        let plan = load_files(&[("my flows/é.yaml", bytes)]).unwrap();
        assert_eq!((&*plan.name, needs(step(&plan, "b"))), ("é", vec!["größe"]));
    }
}

#[test]
fn other_encodings_are_refused_at_the_first_bad_byte() {
    for bytes in [&b"a: 1\nb: caf\xe9"[..], b"a: 1\nb: caf\0"] {
        let diagnostics = Document::parse("data.yaml", bytes).unwrap_err();
        let problem = &diagnostics.reported()[0];
        assert_eq!(
            (problem.line, problem.column, &*problem.message),
            (2, 7, "this is not UTF-8 text")
        );
    }
}

#[test]
fn scalars_follow_yaml_1_2() {
    let yaml = "[on, no, 2024-01-05, 1:30, 1_000, 0b1, inf, 1e, ., 0x, '1', !!str 2, True, ~, 010, 0o17, 0x1F, \
                +1, 1., .5, 1e3, 18446744073709551615, -9223372036854775808, 0.1]";
    let expected = r#"["on","no","2024-01-05","1:30","1_000","0b1","inf","1e",".","0x","1","2",true,null,10,15,31,1,1.0,0.5,1000.0,18446744073709551615,-9223372036854775808,0.1]"#;
    assert_eq!(value(yaml).to_json(), expected);
    assert_eq!(
        value("{1: a, true: b, z:, '<<': c}").to_json(),
        r#"{"1":"a","true":"b","z":null,"<<":"c"}"#
    );
    assert_eq!(value("# nothing\n"), Json::Null);
}

#[test]
fn json_means_what_a_json_parser_says() {
    let long_key = format!(r#"{{"{}": 1}}"#, "k".repeat(2000));
    let texts = [
        "{\n\t\"a\":\t[\n\t\t1,\n\t\t{\"b\":null}\n\t]\n}",
        r#"{"a":"\ud83e\uddf5 \/ \u0000 \b","b":-1.5E-7,"c":{"d":[]},"":"“x”"}"#,
        "{\"a\"\n:\n1}",
        "[\"\u{7f}\u{85}\u{2028}\u{fffe}\"]",
        "\t\"text\"",
        &long_key,
    ];
    for text in texts {
        assert_eq!(value(text).to_json(), json(text).to_json());
    }
}

#[test]
fn written_keys_beat_merged_ones_and_earlier_merges_beat_later_ones() {
    let merged =
        value("a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2, w: 2}\nc: {x: 0, <<: [*a, *b], w: 3}");
    assert_eq!(
        merged.get("c").unwrap().to_json(),
        r#"{"x":0,"y":1,"z":2,"w":3}"#
    );

    let plan = load("steps:\n  a: &call {uses: http/get, retry: 2}\n  b: {<<: *call, wait_for: a}")
        .unwrap();
    assert_eq!(step(&plan, "b").retry.as_ref().unwrap().max, Some(2));
}

#[test]
fn a_mistake_in_an_anchor_is_reported_once() {
    let text = "steps:\n  a: &call {uses: http/got}\n  b: *call\n  c: {<<: *call}";
    assert_eq!(
        only_problem(load(text)),
        "the plugin `http` has no step `got`"
    );
}

#[test]
fn data_files_get_the_same_messages() {
    let problem = |text: &str| only_problem(Document::parse("data.yaml", text.as_bytes()));
    assert_eq!(problem(r#"{"a": 1, "a": 2}"#), "the key `a` is repeated");
    assert_eq!(problem("a: “b”"), "curly quotes do not quote");
    assert_eq!(problem("&a [*a]"), "this alias is inside its own anchor");
}
