//! `backup`, restoring its file, and a store that root touches too.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rusqlite::Connection;
use serde_json::json;

use crate::support::node::{ASK, HELLO};
use crate::support::{Project, binary, eventually, repository};

fn pragma(project: &Project, file: &str, name: &str) -> String {
    let sql = format!("SELECT CAST({name} AS TEXT) FROM pragma_{name}");
    let store = Connection::open(project.path(file)).unwrap();
    store.query_row(&sql, [], |row| row.get(0)).unwrap()
}

#[test]
fn a_backup_ends_under_load_and_is_a_store_in_wal_mode_once_restored() {
    let project = Project::new();
    let token = project.add_tenant("acme");
    // Many pages, as old runs would fill, so that a copy that starts again at each write never ends.
    project.run_sql("CREATE TABLE ballast AS SELECT zeroblob(20000000)");
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy("ask", ASK);
    acme.deploy("hello", HELLO);
    acme.finish("ask", "waiting", json!({}));
    let is_done = AtomicBool::new(false);
    let ended = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                acme.post("/v1/workflows/hello/runs?wait=200s", json!({}))
                    .ok();
            }
        });
        let ended = ["backup runs.db"; 2].map(|words| project.run(words));
        is_done.store(true, Relaxed);
        ended
    });
    assert!(ended.iter().all(|it| it.code == Some(0)), "{ended:#?}");
    node.stop();
    assert_eq!(
        fs::metadata(project.path("runs.db")).unwrap().mode() & 0o777,
        0o600
    );
    assert_eq!(pragma(&project, "runs.db", "integrity_check"), "ok");

    let node = project.serve("--store runs.db");
    let resume = "/v1/runs/waiting/resume?wait=200s";
    assert_eq!(
        node.client(&token).post(resume, json!({"payload": 7})).ok()["result"],
        7
    );
    assert_eq!(pragma(&project, "runs.db", "journal_mode"), "wal");
    assert_eq!(pragma(&project, "runs.db", "auto_vacuum"), "2");
}

#[test]
fn a_backup_of_an_older_format_migrates_neither_file() {
    let project = Project::new();
    let released = repository().join("tests/compatibility/0.1.0/store.db");
    project.write("store.db", fs::read(released).unwrap());
    let format = pragma(&project, "store.db", "user_version");
    project.run("backup runs.db").exits(0);
    for file in ["store.db", "runs.db"] {
        assert_eq!(pragma(&project, file, "user_version"), format);
    }
    let runs = |file| {
        project
            .run(&format!("runs --json --store {file}"))
            .exits(0)
            .json()
    };
    assert_eq!(runs("runs.db"), runs("store.db"));
}

#[test]
fn a_backup_destroys_nothing() {
    let project = Project::with(HELLO);
    project
        .run("backup runs.db")
        .exits(2)
        .says("there is no store");
    assert!(!project.path("store.db").exists());
    project.run("run main.yaml").exits(0);
    project.run("run main.yaml --store other.db").exits(0);
    std::os::unix::fs::symlink("store.db", project.path("link")).unwrap();
    project.write("old.db-wal", "log");
    for (words, why) in [
        ("store.db", "part of the store"),
        ("link", "part of the store"),
        ("ledger/../store.db-wal", "part of the store"),
        ("main.yaml", "is not a backup"),
        ("other.db", "opened as a store"),
        ("old.db", "the log of another database"),
        ("ledger", "it is a folder"),
        ("absent/runs.db", "a folder that exists"),
        ("runs.db --store main.yaml", "is not a store"),
        ("runs.db --store memory", "only a SQLite store"),
        (
            "runs.db --store postgres://me:hunter2@db.invalid/runs",
            "pg_dump",
        ),
    ] {
        let refused = project.run(&format!("backup {words}")).exits(2).says(why);
        assert!(!refused.stderr.contains("hunter2"));
    }

    project.run("backup ledger/runs.db").exits(0);
    let earlier = fs::read(project.path("ledger/runs.db")).unwrap();
    // No file may grow past 64 KiB, and a write that would fails as on a full disk.
    let wrapper = [
        "bash",
        "-c",
        r#"trap '' XFSZ; ulimit -f 64; exec "$@""#,
        "bash",
    ];
    project
        .run_within(&wrapper, "backup ledger/runs.db")
        .exits(5)
        .says("has room");
    assert!(fs::read(project.path("ledger/runs.db")).unwrap() == earlier);
    assert_eq!(fs::read_dir(project.path("ledger")).unwrap().count(), 1);
}

#[test]
fn a_command_that_root_runs_leaves_everything_to_the_services_user() {
    const SERVICE: u32 = 65534;
    if !rustix::process::geteuid().is_root() {
        // Written directly, since the test harness shows the output only of tests that fail.
        return writeln!(
            std::io::stderr(),
            "warning: only root can test a store that root touches"
        )
        .unwrap();
    }
    let project = Project::with(
        "steps: {ask: {interrupt: {}}, a: {uses: kit/effect, with: {dir: /ledger}, wait_for: ask}}",
    );
    for folder in ["", "ledger"] {
        chown(project.path(folder), Some(SERVICE), Some(SERVICE)).unwrap();
        fs::set_permissions(project.path(folder), fs::Permissions::from_mode(0o700)).unwrap();
    }
    fs::create_dir(project.path("cache")).unwrap();
    chown(project.path("cache"), Some(SERVICE), Some(SERVICE)).unwrap();
    // The build folder may be readable only by root.
    let program = project.path("backstitch");
    (fs::hard_link(binary(), &program).or_else(|_| fs::copy(binary(), &program).map(drop)))
        .unwrap();
    let start = |user: u32, words: &str| {
        let mut command = Command::new(&program);
        project.set_up(command.args(words.split(' ')).uid(user).gid(user));
        command.args(["--store", "state/store.db", "--cache-dir", "cache"]);
        project.spawn(command.env("WORD", "sesame"))
    };

    start(0, "tenant add acme --secret WORD --key-file keys/key")
        .wait()
        .exits(0);
    start(0, "run main.yaml --allow-dir ledger=ledger --id one")
        .wait()
        .exits(3);
    start(0, "backup state/runs.db").wait().exits(0);
    // Killed, it leaves its lock and SQLite's log behind.
    project.write("slow.yaml", "steps: {a: {sleep: 1h}}");
    let slow = start(0, "run slow.yaml --id two");
    eventually("root drives a run", || {
        (start(0, "show two").wait().code == Some(0)).then_some(())
    });
    slow.kill();
    for folder in ["state", "state/store.db-owners", "keys"] {
        for entry in fs::read_dir(project.path(folder)).unwrap().flatten() {
            assert_eq!(entry.metadata().unwrap().uid(), SERVICE, "{entry:?}");
        }
    }

    start(SERVICE, "resume one --payload 1").wait().exits(0);
    start(SERVICE, "cancel two").wait().exits(0);
    start(SERVICE, "tenant set acme --secret WORD --key-file keys/key")
        .wait()
        .exits(0);
    let caches = fs::read_dir(project.path("cache")).unwrap().flatten();
    assert_eq!(
        caches
            .filter(|it| it.metadata().unwrap().uid() == SERVICE)
            .count(),
        1
    );
}
