//! A store that cannot be used gives a clear error, and loses nothing.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::support::Project;

#[test]
fn the_store_is_private_and_needs_no_set_up() {
    let project = Project::with("steps: {a: {collect: 1}}");
    let mut command = project.command("run main.yaml");
    project
        .spawn(
            command
                .env_remove("BACKSTITCH_STORE")
                .env("XDG_DATA_HOME", project.path("data")),
        )
        .wait()
        .exits(0);
    let mode = fs::metadata(project.path("data/backstitch/store.db"))
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);
}

#[test]
fn a_file_that_is_no_store_is_left_alone() {
    let project = Project::with("steps: {a: {uses: kit/effect, with: {dir: /ledger}}}");
    project.write("notes.txt", "Dear diary");
    project
        .run("run main.yaml LEDGER --store notes.txt")
        .exits(2)
        .says("notes.txt")
        .says("not a");
    project.run("runs --store ledger").exits(5).says("ledger");
    assert_eq!(project.read("notes.txt"), "Dear diary");
    assert!(project.calls().is_empty());
}

#[test]
fn a_read_only_store_runs_nothing() {
    let project = Project::with(
        "steps: {ask: {interrupt: {}}, a: {uses: kit/effect, with: {dir: /ledger}, wait_for: ask}}",
    );
    project.run("run main.yaml LEDGER --id one").exits(3);
    fs::set_permissions(project.path("store.db"), Permissions::from_mode(0o400)).unwrap();
    // Root writes to any file, until it gives that power up.
    let wrapper: &[&str] = if rustix::process::geteuid().is_root() {
        &["setpriv", "--bounding-set=-dac_override"]
    } else {
        &["env"]
    };
    let refused = project
        .run_within(wrapper, "resume one --payload 1")
        .says("store.db")
        .says("read-only");
    assert!(
        matches!(refused.code, Some(2 | 5)) && project.calls().is_empty(),
        "{refused:#?}"
    );

    fs::set_permissions(project.path("store.db"), Permissions::from_mode(0o600)).unwrap();
    project.run("resume one --payload 1").exits(0);
}

#[test]
fn a_run_that_fills_the_disk_is_resumed_once_there_is_room() {
    let project = Project::with(
        "
        steps:
          ask: {interrupt: {}}
          each:
            wait_for: ask
            map:
              pages: {uses: kit/pages, with: {total: 20}}
              keep: false
              steps:
                e: {uses: kit/effect, with: {dir: /ledger}}
                bulk: {uses: rogue/huge-json, with: {bytes: 200000}, wait_for: e}
        ",
    );
    project.run("run main.yaml LEDGER --id one").exits(3);
    // No file may grow past 1 MiB, and a write that would fails as on a full disk.
    let wrapper = [
        "bash",
        "-c",
        r#"trap '' XFSZ; ulimit -f 1024; exec "$@""#,
        "bash",
    ];
    project
        .run_within(&wrapper, "resume one --payload 1")
        .exits(5)
        .says("store.db")
        .says("backstitch resume one");
    assert!((1..20).contains(&project.effects().len()));

    assert_eq!(project.run("resume one").exits(0).json(), 20);
    assert_eq!(project.effects().len(), 20);
}
