//! The `file` plugin, a step at a time.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use backstitch_sandbox::GrantKind;
use serde_json::{Value, json};

use crate::harness::{Verb, World, assert_fails};

fn with_sample_files() -> World {
    let world = World::new();
    world.put("a.txt", "one\n");
    world.put("tree/b.txt", "two\n");
    world.put("tree/deep/.c", [0, 255]);
    symlink("b.txt", world.path("tree/link")).unwrap();
    world
}

/// Each changing step with its arguments, a path, and what the step leaves there.
fn changes() -> Vec<(String, Value, String, Option<String>)> {
    let cases = json!([
        ["file/write", {"path": "/data/a.txt", "content": "new"}, "a.txt", "new"],
        ["file/write", {"path": "/data/a.txt", "content": "n", "atomic": false}, "a.txt", "n"],
        ["file/write", {"path": "/data/x/y/z", "content": "new"}, "x/y/z", "new"],
        ["file/write", {"path": "/data/tree/link", "content": "new"}, "tree/b.txt", "new"],
        ["file/append", {"path": "/data/a.txt", "content": "more"}, "a.txt", "one\\nmore"],
        ["file/append", {"path": "/data/x/y/z", "content": "more"}, "x/y/z", "more"],
        ["file/copy", {"from": "/data/tree", "to": "/data/x/copy"}, "x/copy/link", "-> b.txt"],
        ["file/move", {"from": "/data/tree", "to": "/data/x/y"}, "x/y/deep/.c", "\\x00\\xff"],
        ["file/move", {"from": "/data/tree/b.txt", "to": "/data/a.txt", "overwrite": true},
            "a.txt", "two\\n"],
        ["file/remove", {"path": "/data/tree", "recursive": true}, "tree", null],
        ["file/mkdir", {"path": "/data/tree/x/y"}, "tree/x/y", "/"],
        ["file/touch", {"path": "/data/x/new"}, "x/new", ""],
        ["file/link", {"path": "/data/a.txt", "target": "/data/tree/b.txt", "overwrite": true},
            "a.txt", "-> tree/b.txt"],
        ["file/link", {"path": "/data/tree/hard", "target": "../a.txt", "hard": true},
            "tree/hard", "one\\n"],
    ]);
    serde_json::from_value(cases).unwrap()
}

#[test]
fn each_step_survives_a_crash_at_every_point_of_its_run_and_undo() {
    for (uses, args, path, what) in &changes() {
        let world = with_sample_files();
        let before = world.tree();
        let step = world.step(uses, args.clone());
        let result = step.run().unwrap();
        let after = world.tree();
        assert_eq!(after.get(path), what.as_ref(), "{uses} {args}");
        assert!(
            !after.keys().any(|it| it.contains(".backstitch")),
            "{after:?}"
        );
        step.undo().unwrap();

        for waits in 0.. {
            let case = format!("{uses} {args} cut at {waits}");
            let step = world.step(uses, args.clone());
            let run_was_cut = step.crash(Verb::Run, waits);
            assert_eq!(step.run().as_ref(), Ok(&result), "{case}");
            assert_eq!(world.tree(), after, "{case}");
            let undo_was_cut = step.crash(Verb::Undo, waits);
            assert_eq!(step.undo(), Ok(()), "{case}");
            assert_eq!(world.tree(), before, "{case}");

            let step = world.step(uses, args.clone());
            step.crash(Verb::Run, waits);
            assert_eq!(step.compensate(), Ok(()), "{case}");
            assert_eq!(world.tree(), before, "{case}, then compensated");
            if !run_was_cut && !undo_was_cut {
                assert!(waits > 3, "{case}: the crashes hit nothing");
                break;
            }
        }
    }
}

#[test]
fn undo_leaves_alone_what_somebody_else_has_changed() {
    for (uses, args, path, _) in &changes() {
        let world = with_sample_files();
        let step = world.step(uses, args.clone());
        step.run().unwrap();
        if world.path(path).is_dir() {
            world.put(&format!("{path}/theirs"), "theirs");
        } else {
            let _ = fs::remove_file(world.path(path));
            world.put(path, "theirs");
        }
        let theirs = world.tree();
        assert_fails(step.undo(), "changed", "was changed by something else");
        assert_eq!(world.tree(), theirs, "{uses} {args}");
    }
}

#[test]
fn a_folder_made_on_the_way_stays_if_others_use_it() {
    let world = World::new();
    let step = world.step(
        "file/write",
        json!({"path": "/data/new/mine", "content": ""}),
    );
    step.run().unwrap();
    world.put("new/theirs", "");
    step.undo().unwrap();
    assert_eq!(
        Vec::from_iter(world.tree().into_keys()),
        ["new", "new/theirs"]
    );
}

#[test]
fn content_is_text_json_or_base64() {
    let world = World::new();
    let write = |content: Value, format: Value| {
        world.run(
            "file/write",
            json!({"path": "/data/f", "content": content, "format": format}),
        )
    };
    let read = |format| world.run("file/read", json!({"path": "/data/f", "format": format}));
    let value = json!({"z": u64::MAX, "a": [0.1, null]});
    write(value.clone(), Value::Null).unwrap();
    assert_eq!(read("json").unwrap().to_string(), value.to_string());
    write(json!("é\r\n"), Value::Null).unwrap();
    assert_eq!(read("text").unwrap(), "é\r\n");
    assert_fails(read("json"), "invalid_json", "line 1");
    assert_eq!(write(json!("AP\n8"), json!("base64")).unwrap()["size"], 2);
    assert_eq!(read("base64").unwrap(), "AP8=");
    assert_fails(read("text"), "encoding", "`format: base64`");
    assert_fails(
        write(json!("?"), json!("base64")),
        "invalid_arguments",
        "not base64",
    );
    for marked in [&b"\xEF\xBB\xBF[1]"[..], b"\xFF\xFE[\x001\x00]\x00"] {
        world.put("f", marked);
        assert_eq!(read("json").unwrap(), json!([1]));
    }
}

#[test]
fn bytes_that_span_several_notes_come_back() {
    let world = World::new();
    let mut bytes = vec![0; 17 << 20];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    world.put("tree/a", "small");
    world.put("tree/big", &bytes);
    let step = world.step(
        "file/remove",
        json!({"path": "/data/tree", "recursive": true}),
    );
    step.run().unwrap();
    step.undo().unwrap();
    assert!(fs::read(world.path("tree/big")).unwrap() == bytes);
    assert_eq!(world.text("tree/a"), "small");
}

#[test]
fn what_could_not_be_undone_is_refused_before_anything_changes() {
    let world = with_sample_files();
    let before = world.tree();
    let step = world.step(
        "file/write",
        json!({"path": "/data/a.txt", "content": "new"}),
    );
    step.notes.refuses.store(true, Relaxed);
    assert_fails(step.run(), "denied", "nothing was changed");
    assert_eq!(world.tree(), before);

    symlink("../a.txt", world.path("tree/up")).unwrap();
    let remove = json!({"path": "/data/tree", "recursive": true});
    assert_fails(
        world.run("file/remove", remove),
        "wrong_kind",
        "/data/tree/up is a symlink",
    );
    assert_eq!(world.tree().len(), before.len() + 1);

    File::create(world.path("huge"))
        .unwrap()
        .set_len(2 << 30)
        .unwrap();
    let remove = world.run("file/remove", json!({"path": "/data/huge"}));
    assert_fails(remove, "size_limit", "`backup: false`");
    let step = world.step(
        "file/remove",
        json!({"path": "/data/huge", "backup": false}),
    );
    step.run().unwrap();
    assert!(!world.path("huge").exists());
    assert_fails(step.undo(), "cannot_undo", "`backup: false`");
}

#[test]
fn bad_paths_name_the_cause_and_the_fix() {
    let mut world = with_sample_files();
    symlink("../..", world.path("tree/out")).unwrap();
    symlink("loop", world.path("loop")).unwrap();
    let frozen = format!("frozen={}:ro", world.path("tree").display());
    world.grant(GrantKind::Dirs, &frozen);
    let before = world.tree();
    for (path, code, words) in [
        ("a.txt", "invalid_arguments", "as in /data/file.txt"),
        ("/other/a", "denied", "--allow-dir other=PATH"),
        ("/data/../a", "denied", "cannot leave /data"),
        ("/data/tree/out/a", "denied", "cannot leave /data"),
        ("/data/loop", "io", "circle"),
        ("/data/tree", "wrong_kind", "it is a folder"),
        ("/data/a.txt/b", "wrong_kind", "/data/a.txt is not a folder"),
        ("/frozen/b.txt", "denied", "--allow-dir frozen="),
        ("/frozen/new/b.txt", "denied", "--allow-dir frozen="),
    ] {
        for uses in ["file/write", "file/append"] {
            let step = world.step(uses, json!({"path": path, "content": "x"}));
            assert_fails(step.run(), code, words);
            step.compensate().unwrap();
        }
    }
    for (uses, args, code, words) in [
        (
            "file/read",
            json!({"path": "/data/none"}),
            "not_found",
            "/data/none",
        ),
        (
            "file/remove",
            json!({"path": "/data/none"}),
            "not_found",
            "`missing_ok: true`",
        ),
        (
            "file/remove",
            json!({"path": "/data/tree"}),
            "not_empty",
            "`recursive: true`",
        ),
        (
            "file/remove",
            json!({"path": "/data", "recursive": true}),
            "denied",
            "granted folder",
        ),
        (
            "file/copy",
            json!({"from": "/data/tree", "to": "/data/tree/x"}),
            "invalid_arguments",
            "inside",
        ),
        (
            "file/copy",
            json!({"from": "/data/a.txt", "to": "/data/tree"}),
            "exists",
            "in full",
        ),
        (
            "file/move",
            json!({"from": "/data/a.txt", "to": "/data/tree/b.txt"}),
            "exists",
            "`overwrite: true`",
        ),
        (
            "file/link",
            json!({"path": "/data/tree/l", "target": "/data/a.txt"}),
            "invalid_arguments",
            "`hard: true`",
        ),
    ] {
        assert_fails(world.run(uses, args), code, words);
    }
    assert_eq!(world.tree(), before);
}

#[test]
fn undo_restores_the_modification_time() {
    let world = with_sample_files();
    let then = UNIX_EPOCH + Duration::new(1_000_000_000, 5_000_000);
    File::open(world.path("a.txt"))
        .unwrap()
        .set_modified(then)
        .unwrap();
    let modified = || {
        fs::metadata(world.path("a.txt"))
            .unwrap()
            .modified()
            .unwrap()
    };
    for (uses, args) in [
        ("file/touch", json!({"path": "/data/a.txt"})),
        ("file/write", json!({"path": "/data/a.txt", "content": "x"})),
        (
            "file/append",
            json!({"path": "/data/a.txt", "content": "x"}),
        ),
    ] {
        let step = world.step(uses, args);
        step.run().unwrap();
        assert!(modified() > then, "{uses}");
        step.undo().unwrap();
        assert_eq!(modified(), then, "{uses}");
    }
    let stat = world
        .run("file/stat", json!({"path": "/data/a.txt"}))
        .unwrap();
    let modified = "2001-09-09T01:46:40.005Z";
    let expected = json!({"exists": true, "name": "a.txt", "path": "/data/a.txt", "kind": "file", "size": 4, "modified": modified});
    assert_eq!(stat, expected);
}

#[test]
fn a_write_is_atomic_unless_asked_to_keep_the_inode() {
    let world = with_sample_files();
    let reader = File::open(world.path("a.txt")).unwrap();
    world
        .run(
            "file/write",
            json!({"path": "/data/a.txt", "content": "new"}),
        )
        .unwrap();
    assert_eq!(std::io::read_to_string(reader).unwrap(), "one\n");

    fs::set_permissions(world.path("a.txt"), Permissions::from_mode(0o700)).unwrap();
    let args = json!({"path": "/data/a.txt", "content": "newer", "atomic": false});
    world.run("file/write", args).unwrap();
    assert_eq!(
        fs::metadata(world.path("a.txt")).unwrap().mode() & 0o777,
        0o700
    );
}

#[test]
#[cfg(target_os = "linux")]
fn a_move_crosses_file_systems() {
    let mut world = with_sample_files();
    let memory = tempfile::tempdir_in("/dev/shm").unwrap();
    world.grant(
        GrantKind::Dirs,
        &format!("memory={}", memory.path().display()),
    );
    let (before, moved) = (world.tree(), crate::harness::tree(&world.path("tree")));
    let step = world.step(
        "file/move",
        json!({"from": "/data/tree", "to": "/memory/x/tree"}),
    );
    step.run().unwrap();
    assert!(!world.path("tree").exists());
    assert_eq!(crate::harness::tree(&memory.path().join("x/tree")), moved);
    step.undo().unwrap();
    assert_eq!(world.tree(), before);
    assert!(crate::harness::tree(memory.path()).is_empty());
}

#[test]
fn folders_are_listed_and_searched_in_order() {
    let world = with_sample_files();
    world.put(".backstitch-0/busy.txt", "");
    let list = world
        .run("file/list", json!({"path": "/data", "recursive": true}))
        .unwrap();
    let line = |it: &Value| format!("{} {}", it["path"], it["kind"]).replace('"', "");
    assert_eq!(
        Vec::from_iter(list.as_array().unwrap().iter().map(line)).join(", "),
        "/data/a.txt file, /data/tree folder, /data/tree/b.txt file, /data/tree/deep folder, \
         /data/tree/deep/.c file, /data/tree/link link"
    );
    for (pattern, hidden, found) in [
        ("/data/*.txt", false, json!(["/data/a.txt"])),
        (
            "/data/**/*.txt",
            true,
            json!(["/data/a.txt", "/data/tree/b.txt"]),
        ),
        ("/data/t??e/[a-d]*/*", true, json!(["/data/tree/deep/.c"])),
        ("/data/tree/deep/*", false, json!([])),
        ("/data/none/*", false, json!([])),
        ("/data/a.txt", false, json!(["/data/a.txt"])),
    ] {
        let args = json!({"pattern": pattern, "hidden": hidden});
        assert_eq!(world.run("file/glob", args), Ok(found), "{pattern}");
    }
    let stat = |args| world.run("file/stat", args).unwrap();
    assert_eq!(
        stat(json!({"path": "/data/none"})),
        json!({"exists": false})
    );
    assert_eq!(
        stat(json!({"path": "/data/tree/link", "follow": false}))["target"],
        "b.txt"
    );
}
