//! An undo gets the result as it was.

use std::fs;

use super::listed;
use crate::support::{Output, Project};

const SECRET: &str = "k7w2q9z4";

/// Each result holds the secret. `kit/effect` fails its own undo if it gets another result.
const IDS: &str = "
    steps:
      own: {uses: kit/effect, with: {dir: /ledger, value: {ids: [['ch-${{ secrets.PIN }}-17']]}}}
      each:
        map:
          source: [1]
          steps:
            supplied:
              uses: kit/echo
              with: {id: 'in-${{ secrets.PIN }}'}
              undo: {uses: file/write, with: {path: /ledger/undone.gate, content: '${{ result.id }} ${{ steps.own.ids[0][0] }}'}}
    return: ${{ steps.own.ids[0][0] }}
";

fn with_secret(project: &Project, words: &str, secret: &str) -> Output {
    let ended = project.spawn(project.command(words).env("PIN", secret));
    let ended = ended.wait();
    assert!(!format!("{ended:?}").contains(secret), "{ended:#?}");
    ended
}

#[test]
fn a_secret_inside_a_result_reaches_its_undo_and_not_the_store() {
    for project in Project::on_each_store(IDS) {
        let start = "run main.yaml LEDGER --id one --secret PIN";
        let result = with_secret(&project, start, SECRET).exits(0).json();
        assert_eq!(result, "ch-***-17");
        let stored = match &project.database {
            Some(database) => database.sql("TABLE journal; TABLE effects; TABLE runs"),
            None => ["store.db", "store.db-wal"]
                .map(|name| fs::read(project.path(name)).unwrap_or_default())
                .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
                .concat(),
        };
        assert!(stored.contains("ch-") && !stored.contains(SECRET));

        let changed = with_secret(&project, "undo one --json", "another-one").exits(4);
        let outstanding = listed(&changed.json()["outstanding"]);
        assert_eq!(outstanding[0], "each[0]/supplied undo_failed");
        assert!(changed.stdout.contains("that secret has changed"));
        assert_eq!(project.effects().len(), 1);

        with_secret(&project, "undo one", SECRET).exits(0);
        assert!(project.effects().is_empty());
        let undone = project.read("ledger/undone.gate");
        assert_eq!(undone, format!("in-{SECRET} ch-{SECRET}-17"));
    }
}

#[test]
fn the_deepest_values_do_not_block_a_rollback() {
    let nested = |value: &str, depth| "[".repeat(depth) + value + &"]".repeat(depth);
    let workflow = format!(
        "
        steps:
          first: {{uses: kit/effect, with: {{dir: /ledger, value: {}}}}}
          each:
            map:
              source: {}
              steps:
                inner: {{uses: kit/echo, undo: {{uses: kit/effect, with: {{dir: /ledger, fail: '${{{{ item | length != 1 }}}}'}}}}}}
          end: {{flunk: no, wait_for: each}}
        ",
        nested("1", 90),
        nested("'${{ steps.first }}'", 90),
    );
    for project in Project::on_each_store(&workflow) {
        project.run("run main.yaml LEDGER --id one").exits(1);
        let calls = ["run first", "run each[0]/inner", "undo first"];
        assert_eq!(project.calls(), calls);
        assert_eq!(project.show("one")["status"], "failed");
    }
}
