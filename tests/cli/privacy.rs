//! Secrets are never stored, and sensitive inputs are never shown.

use std::fs;

use crate::support::Project;

const SECRET: &str = "s3cr3t-c0ffee";

/// Every file that the command wrote, its own output included, that holds `text`.
fn files_holding(project: &Project, text: &str) -> Vec<String> {
    let files = fs::read_dir(project.path(""))
        .unwrap()
        .map(|entry| entry.unwrap());
    let holds = |bytes: Vec<u8>| {
        bytes
            .windows(text.len())
            .any(|window| window == text.as_bytes())
    };
    files
        .filter(|file| fs::read(file.path()).is_ok_and(holds))
        .map(|file| file.file_name().into_string().unwrap())
        .collect()
}

#[test]
fn a_secret_reaches_its_plugin_and_nothing_else() {
    let project = Project::with(
        "
        steps:
          use:
            uses: rogue/write-file
            with: {path: /ledger/used, text: 'Bearer ${{ secrets.TOKEN }}'}
            undo: {uses: rogue/write-file, with: {path: /ledger/undone, text: '${{ args.text }}'}}
          echo: {uses: rogue/secret, with: {name: TOKEN}}
          ask: {interrupt: {}, wait_for: [use, echo]}
          leak: {uses: rogue/leak-secret, with: {name: TOKEN, panic: true}, wait_for: ask}
        ",
    );
    let with_secret = |words| {
        project
            .spawn(project.command(words).env("TOKEN", SECRET))
            .wait()
    };
    with_secret("run main.yaml LEDGER --id one")
        .exits(2)
        .says("--secret TOKEN");
    with_secret("run main.yaml LEDGER --id one --secret TOKEN --events events").exits(3);
    project.run("resume one --payload 1").exits(2).says("TOKEN");
    with_secret("resume one --payload 1 --events events")
        .exits(1)
        .says("panic ***");
    project.show("one");

    for file in ["ledger/used", "ledger/undone"] {
        assert_eq!(project.read(file), format!("Bearer {SECRET}"));
    }
    assert_eq!(files_holding(&project, SECRET), [""; 0]);
    assert!(
        files_holding(&project, "secrets.TOKEN")
            .iter()
            .any(|file| file.starts_with("store.db"))
    );
}

#[test]
fn a_sensitive_input_is_stored_but_never_shown() {
    let project = Project::with(
        "
        inputs: {card: {type: string, sensitive: true, maxLength: 20}}
        steps:
          note: {debug: 'paying with ${{ inputs.card }}'}
          use: {uses: rogue/write-file, with: {path: /ledger/used, text: '${{ inputs.card }}'}}
          echo: {uses: rogue/echo, with: {card: '${{ inputs.card }}'}}
          end: {uses: rogue/fail, with: {message: '${{ steps.echo.card }} is declined'}, wait_for: [note, use]}
        ",
    );
    project
        .run(&format!(
            "run main.yaml LEDGER --id one --json --events events -i card={SECRET}"
        ))
        .exits(1)
        .says("*** is declined");
    project
        .run(&format!("run main.yaml -i card={SECRET}{SECRET}"))
        .exits(2)
        .says("`inputs.card`");
    project.show("one");
    project.run("show one").exits(0);

    assert_eq!(project.read("ledger/used"), SECRET);
    let holders = files_holding(&project, SECRET);
    assert!(
        !holders.is_empty() && holders.iter().all(|file| file.starts_with("store.db")),
        "{holders:?}"
    );
}
