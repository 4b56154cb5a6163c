//! What a bad workflow is told. Each file in `refused` has a golden copy of its diagnostics.

use std::fs;
use std::path::{Path, PathBuf};

use backstitch_core::Diagnostics;
use backstitch_core::load::Draft;

use crate::support::*;

fn refused_files() -> Vec<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/load/refused");
    let paths = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let files: Vec<_> = paths.filter(|path| path.is_file()).collect();
    assert!(!files.is_empty());
    files
}

fn diagnostics_of(path: &Path) -> Diagnostics {
    let entry = path.file_name().unwrap().to_str().unwrap();
    Draft::parse(entry, |name| fs::read(path.with_file_name(name)))
        .and_then(|draft| draft.plan(&catalog(&draft)))
        .expect_err(entry)
}

#[test]
fn each_mistake_gets_its_position_and_a_fix() {
    for path in refused_files() {
        let name = path.file_stem().unwrap().to_str().unwrap();
        assert_golden(name, &diagnostics_of(&path).to_string());
    }
}

#[test]
fn diagnostics_are_data_too() {
    let text = "steps:\r\n  été: {collect: 1}\r\n  é: {collect: '${{ steps.éte }}'}\r\n";
    let diagnostics =
        backstitch_core::diagnostic::in_folder(load(text).unwrap_err(), Path::new("flows"));
    assert_eq!(
        serde_json::to_value(diagnostics.reported()).unwrap(),
        serde_json::json!([{
            "file": Path::new("flows").join("main.yaml"),
            "line": 3,
            "column": 27,
            "message": "there is no step `éte`",
            "help": "did you mean `été`?",
        }])
    );
    assert!(diagnostics.render(true).contains('\u{1b}'));
    assert!(!diagnostics.render(false).contains('\u{1b}'));
}

#[test]
fn control_characters_in_the_source_never_reach_the_terminal() {
    let text = "steps: {a: {collect: 1, oops: 2}} # \u{1b}[2J \u{9b}0m \u{202e}";
    let rendered = load_files(&[("\u{7}.yaml", text)])
        .unwrap_err()
        .render(false);
    assert!(rendered.contains("oops"));
    assert!(
        !rendered.contains(['\u{1b}', '\u{9b}', '\u{202e}', '\u{7}']),
        "{rendered:?}"
    );
}

#[test]
fn a_missing_entry_is_named() {
    let outcome = Draft::parse("gone.yaml", |_| Err(std::io::ErrorKind::NotFound.into()));
    assert_eq!(
        only_problem(outcome),
        "cannot read `gone.yaml`: there is no such file"
    );
}

#[test]
fn no_damage_to_a_workflow_causes_a_panic() {
    let pieces = [
        "${{", "}}", "{", "[", "\"", "'", ": ", "\n", "\t", "é", "“", "*a", "&a ", "<<: ", "- ",
        "#", "\r",
    ];
    let mut files = crate::plans::EVERYTHING.map(|(name, text)| (name, text.to_owned()));
    let mut random = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for _ in 0..300 {
        let mut text = crate::plans::EVERYTHING[0].1.to_owned();
        for _ in 0..random.usize(1..3) {
            let start = text.floor_char_boundary(random.usize(..text.len()));
            let end = text.floor_char_boundary(start + random.usize(..6));
            text.replace_range(start..end, random.choice(pieces).unwrap());
        }
        files[0].1 = text;
        if let Err(diagnostics) = load_files(&files) {
            assert!(diagnostics.render(false).contains("--> "));
            refused += 1;
        }
    }
    assert!(refused > 200, "{refused}");
}
