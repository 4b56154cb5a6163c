//! The command with `--store postgres://`, and the move from SQLite.

use std::fs;

use serde_json::json;
use test_postgres::{Database, free_port};

use crate::support::Project;

const APPROVAL: &str = "
    steps:
      book: {uses: kit/effect, with: {dir: /ledger}}
      ask: {wait_for: book, interrupt: {correlation_id: '${{ run.id }}'}}
";

#[test]
fn every_command_works_on_postgresql() {
    let (project, database) = (Project::with(APPROVAL), Database::shared());
    let run = |words: &str| project.run(&format!("{words} --store {}", database.url()));
    for id in ["a", "b"] {
        run(&format!("run main.yaml LEDGER --id {id}")).exits(3);
    }
    for file in ["main.yaml", "kit.wasm"] {
        fs::remove_file(project.path(file)).unwrap();
    }
    assert_eq!(
        run("runs --status halted --json").exits(0).json()[1]["id"],
        "a"
    );
    assert_eq!(run("resume --correlation a --payload 7").exits(0).json(), 7);
    run("undo a").exits(0);
    run("cancel b").exits(0);
    assert_eq!(project.calls(), ["run book", "run book", "undo book"]);
    assert_eq!(run("show b --json").exits(0).json()["status"], "cancelled");
    assert_eq!(
        run("prune --older-than 0s --json").exits(0).json(),
        json!({"runs": 2, "plugins": 1})
    );
    assert!(!project.path("store.db").exists());
    assert_eq!(
        database.sql("SELECT count(*) FROM owners"),
        "0",
        "each gave its lease up"
    );
}

#[test]
fn a_waiting_run_carries_on_from_a_backup() {
    let (project, old, new) = (
        Project::with(APPROVAL),
        Database::shared(),
        Database::shared(),
    );
    project
        .run(&format!(
            "run main.yaml LEDGER --id a --store {}",
            old.url()
        ))
        .exits(3);
    for (program, words) in [
        (
            "pg_dump",
            format!(
                "--format custom --schema backstitch --file runs.dump {}",
                old.name
            ),
        ),
        (
            "pg_restore",
            format!("--no-owner --dbname {} runs.dump", new.name),
        ),
    ] {
        let mut command = old.server.client(program);
        project
            .spawn(command.args(words.split(' ')).current_dir(project.path("")))
            .wait()
            .exits(0);
    }
    let run = |words: &str| project.run(&format!("{words} --store {}", new.url()));
    assert_eq!(run("resume --correlation a --payload 7").exits(0).json(), 7);
    run("run main.yaml LEDGER --id b").exits(3);
}

#[test]
fn a_store_that_is_down_is_named_without_its_password() {
    let (project, port) = (Project::with("return: 1"), free_port());
    for words in [
        "run main.yaml",
        "runs",
        "tenant list",
        "serve --listen 127.0.0.1:0",
        "migrate store.db",
    ] {
        let ended = project.run(&format!(
            "{words} --store postgres://me:hunter2@127.0.0.1:{port}/runs"
        ));
        let ended = ended.exits(5).says(&format!(
            "postgres://me@127.0.0.1:{port}/runs cannot be reached"
        ));
        assert!(!format!("{ended:?}").contains("hunter2"));
    }
}

#[test]
fn a_servers_store_moves_with_its_waiting_runs() {
    let (project, url) = (Project::new(), Database::shared().url());
    let token = project.add_tenant("acme LEDGER");
    let node = project.serve("");
    node.client(&token).deploy("w", APPROVAL);
    assert_eq!(
        node.client(&token).finish("w", "a", json!({}))["status"],
        "halted"
    );
    node.stop();

    project
        .run("migrate store.db")
        .exits(2)
        .says("give --store a postgres:// URL");
    let moved = project
        .run(&format!("migrate store.db --store {url}"))
        .exits(0);
    assert_eq!(moved.stdout, "moved 1 run and 1 tenant\n");
    project
        .run("run w.yaml LEDGER")
        .exits(2)
        .says("has moved to postgres://");

    let node = project.serve(&format!("--store {url}"));
    let acme = node.client(&token);
    acme.post("/v1/interrupts/a", json!("yes")).ok();
    assert_eq!(acme.wait("a")["result"], "yes");
    assert_eq!(
        acme.post("/v1/runs/a/undo?wait=200s", json!({})).ok()["status"],
        "undone"
    );
    assert_eq!(project.calls(), ["run book", "undo book"]);
    assert_eq!(acme.finish("w", "b", json!({}))["status"], "halted");
}
