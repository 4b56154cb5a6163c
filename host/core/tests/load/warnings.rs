//! What is most likely a mistake, in a file that is accepted.

use backstitch_core::document::{Document, JsonFiles};
use backstitch_core::load::Draft;

use crate::support::{assert_golden, catalog, draft, json};

fn warnings(name: &str, text: &str) -> backstitch_core::Diagnostics {
    let draft = draft(&[(name, text)]).unwrap();
    draft.plan_with_warnings(&catalog(&draft)).unwrap().1
}

#[test]
fn each_warning_names_the_position_the_cause_and_a_fix() {
    let text = "\
inputs:
  site: {type: string, format: url}
  token: {type: string, writeOnly: true}
  user:
    type: object
    properties:
      name: {type: string, minlength: 1, nullable: true}
      age: {type: integer, maxLength: 3, default: 0}
      photo: {contentEncoding: base64, then: {}}
steps:
  keyed:
    collect: [{'${{ inputs.site }}': 1}]
  big:
    collect: >
      ${{ 1 > 2 }}
  ask:
    interrupt: {schema: {sensitive: true, items: {format: datetime}}}
";
    assert_golden("warnings", &warnings("main.yaml", text).to_string());
}

#[test]
fn a_correct_workflow_has_no_warnings() {
    let text = "\
inputs:
  mail: {type: string, format: email, default: a@b.example, transform: '${{ value }}', sensitive: true}
  card:
    type: [object, 'null']
    title: A card
    properties: {format: {type: integer, minimum: 1, sensitive: true, x-unit: cm}, default: true}
steps:
  kept:
    collect: >-
      ${{ 1 > 2 }}
  text:
    collect: |
      Dear ${{ inputs.mail }}
  price:
    with: {price: 5}
    template: |
      ${{ price }}
  line:
    collect: \"${{ inputs.mail }}\\n\"
";
    assert_eq!(warnings("main.yaml", text).to_string(), "");
    assert!(
        warnings(
            "main.json",
            "{\"steps\": {\"a\": {\"collect\": 1}}, /* x */}"
        )
        .is_empty()
    );
}

#[test]
fn a_json_file_may_have_comments_and_trailing_commas() {
    let text = "// é\r\n{\"a\": [1, /* 2, */ \"//,]\\ud83d\",], // b\n \"long\": 1e400,}";
    let document = Document::parse("in.json", text.as_bytes()).unwrap();
    assert_eq!(
        *document.value(),
        json(r#"{"a": [1, "//,]�"], "long": 1e400}"#)
    );
    assert!(document.warnings().is_empty());
    assert_eq!(document.text(), text);
}

#[test]
fn yaml_in_a_json_file_is_read_unless_it_may_be_damaged_json() {
    for yaml in [
        "v: two words",
        "\"v\": two words",
        "{v: two words}",
        "{'v': 'two words'}",
        "# a comment\n{\"v\": \"two words\"}",
        "{\"v\": \"two words\"} # a comment",
    ] {
        let document = Document::parse("in.JSON", yaml.as_bytes()).unwrap();
        assert_eq!(*document.value(), json(r#"{"v": "two words"}"#));
        assert!(
            document.warnings().to_string().contains("read as YAML"),
            "{yaml}"
        );
    }
    for damaged in [
        r#"{"v": {"cents": 1,350}}"#,
        "{v: {cents: 1,350}}",
        "# a comment\n{\"cents\": 1,350}",
        "{\"v\": [1\n 2]}",
        r#"{"v": [1,050]}"#,
        r#"{"v": [1,,]}"#,
        r#"{"v": tru}"#,
        r#"{"v": }"#,
        "{'v': None}",
        "{\"v\": \"a\nb\"}",
        r#"{"v": 1"#,
        r#"{"v": 1} /* open"#,
    ] {
        let refusal = Document::parse("in.json", damaged.as_bytes()).unwrap_err();
        assert!(
            refusal.to_string().contains("this is not JSON"),
            "{damaged}: {refusal}"
        );
    }
}

#[test]
fn a_file_that_was_accepted_before_is_still_read_as_it_was() {
    let text = r#"{"steps": {"a": {"collect": {"cents": 1,350}}}}"#;
    for (files, is_read) in [
        (JsonFiles::Strict, false),
        (JsonFiles::Lenient, true),
        (JsonFiles::AsYaml, true),
    ] {
        let draft = Draft::parse_with("main.json", files, |_| Ok(text.into()));
        assert_eq!(draft.is_ok(), is_read, "{files:?}");
    }
    let piped = Document::parse("standard input", br#"{"cents": 1,350}"#).unwrap();
    assert!(!piped.warnings().is_empty());
}
