//! Files as editors save them give the clean file's result.

use serde_json::json;

use crate::support::Project;

const FILES: [(&str, &str); 5] = [
    (
        "flow.yaml",
        "inputs:\n  größe: string\nsteps:\n  frage:\n    interrupt: {}\n  ende:\n    compose: ./kind ü.yaml\n    with:\n      text: ${{ inputs[\"größe\"] }} ${{ steps.frage.antwort }}\n",
    ),
    (
        "kind ü.yaml",
        "inputs:\n  text: string\nsteps:\n  écho:\n    collect: ${{ inputs.text }}\n",
    ),
    ("inputs.yaml", "größe: groß\n"),
    ("payload.json", "{\n  \"antwort\": \"ja ✓\"\n}\n"),
    (
        "flow.test.yaml",
        "workflow: ./flow.yaml\ntests:\n  - name: ü\n    inputs:\n      größe: groß\n    payloads:\n      frage: {antwort: ja}\n    expect:\n      result: groß ja\n",
    ),
];

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(bytes)
        .collect()
}

#[test]
fn workflows_inputs_payloads_and_tests_can_be_saved_in_any_usual_form() {
    let forms: [fn(&str) -> Vec<u8>; 8] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| utf16(&text.replace('\n', "\r\n"), u16::to_le_bytes),
        |text| utf16(text, u16::to_be_bytes),
        |text| text.replace('\n', "\r\n").into(),
        |text| format!("---\n{text}").into(),
        |text| text.replace('\n', "  \n").into(),
        |text| text.trim_end().into(),
    ];
    let project = Project::new();
    for (number, form) in forms.iter().enumerate() {
        let folder = format!("mein Ordner ö {number}");
        for (name, text) in FILES {
            project.write(&format!("{folder}/{name}"), form(text));
        }
        let run = |words: &str, paths: &[String]| {
            project.spawn(project.command(words).args(paths)).wait()
        };
        run(
            &format!("run --id {number} --inputs"),
            &[
                format!("{folder}/inputs.yaml"),
                format!("{folder}/flow.yaml"),
            ],
        )
        .exits(3);
        assert_eq!(
            run(
                &format!("resume {number} --payload"),
                &[format!("@{folder}/payload.json")]
            )
            .exits(0)
            .json(),
            json!("groß ja ✓")
        );
        run("test", &[folder]).exits(0);
    }
}
