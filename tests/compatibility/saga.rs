//! One saga with every kind of step: its store, its bundle and its plugin.

use std::fs;

use serde_json::json;

use super::{releases, this_release};
use crate::support::Project;

const FILES: [&str; 3] = ["store.db", "saga.stitch", "kit.wasm"];

/// Every kind of step comes before `ask`, so that a change in what any of them journals is seen.
const SAGA: &str = "
    inputs: {undo: {default: [done]}, card: {sensitive: true, default: '4242-4242'}}
    middleware: [{init: kit/script, event: kit/script}]
    lock: ${{ run.id }}
    steps:
      first: {uses: kit/script, with: {run: [retry, done], undo: '${{ inputs.undo }}', value: 9007199254740993}}
      notes: {uses: kit/notes, with: {save: {kept: text}}}
      saved: {uses: kit/script, with: {run: [failed], compensate: [recovered]}}
      each:
        map:
          pages: {uses: kit/pages, with: {total: 3}}
          batch_size: 2
          concurrency: 2
          on_error: collect
          steps:
            hold: {uses: kit/echo, with: {n: '${{ item * 2 }}'}, undo: {uses: kit/echo, with: '${{ result }}'}}
            pick: {switch: {on: '${{ steps.hold.n }}', cases: [{equals: 2, steps: {no: {flunk: two}}}]}}
      emit: {uses: kit/emit, with: {steps: {emitted: {uses: kit/noop_undoable}}}}
      again: {recurse: {max_iterations: 2, steps: {nap: {sleep: 1ms}, text: {template: turn}}}}
      grouped: {retry: 1, group: {before: kit/noop_undoable, steps: {note: {debug: here}}, after: kit/echo}}
      spawned: {spawn: child.yaml, with: {asks: false}}
      wrapped:
        wait_for: [first, notes, saved, each, emit, again, grouped, spawned]
        around: {uses: kit/wrap, steps: {child: {compose: child.yaml, with: {asks: true}}}}
    return: ['${{ steps.first }}', '${{ steps.wrapped[0] }}']
";
const CHILD: &str = "{inputs: {asks: boolean}, steps: {ask: {when: '${{ inputs.asks }}', interrupt: {correlation_id: '${{ run.id }}'}}}}";

#[test]
#[ignore = "it writes to the repository"]
fn make_the_fixtures() {
    let project = Project::with(SAGA);
    project.write_workflow("child.yaml", CHILD);
    project.run("pack main.yaml -o saga.stitch").exits(0);
    project.run("run main.yaml --id halted").exits(3);
    project
        .run(r#"run main.yaml --id stuck -i undo=["failed","done"] --fail-at wrapped"#)
        .exits(4);
    let mut rolling = project
        .start(r#"run main.yaml --id rolling -i undo=[{"sleep_ms":1000}] --fail-at wrapped"#);
    rolling.await_stderr("undone notes");
    rolling.kill();
    // This also folds the write-ahead log into the file.
    assert_eq!(project.show("rolling")["status"], "rolling_back");

    let folder = this_release();
    assert!(
        !folder.join(FILES[0]).exists(),
        "a release's fixtures never change"
    );
    for name in FILES {
        fs::write(folder.join(name), fs::read(project.path(name)).unwrap()).unwrap();
    }
}

#[test]
fn the_fixtures_of_every_release_open() {
    for release in releases() {
        let project = Project::with(SAGA);
        project.write_workflow("child.yaml", CHILD);
        for name in FILES {
            project.write(name, fs::read(release.join(name)).unwrap());
        }
        let answer = |id: &str| {
            project
                .run(&format!("resume --correlation {id} --payload 7"))
                .exits(0)
                .json()
        };
        let status = |words: &str, code| {
            project.run(&format!("{words} --json")).exits(code).json()["status"].take()
        };
        let result = json!([9_007_199_254_740_993u64, 7]);

        assert_eq!(answer("halted"), result);
        assert_eq!(status("undo halted", 0), "undone");
        assert_eq!(
            project.show("stuck")["outstanding"],
            json!([{"step": "first", "why": "undo_failed"}])
        );
        assert_eq!(status("undo stuck", 0), "failed");
        assert_eq!(status("resume rolling", 1), "failed");
        for file in ["saga.stitch", "main.yaml"] {
            project.run(&format!("run {file} --id {file}")).exits(3);
            assert_eq!(answer(file), result);
        }
    }
}
