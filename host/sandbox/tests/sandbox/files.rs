//! `--allow-dir`.

use std::fs;

use backstitch_sandbox::{Access, Limits, Secrets};
use serde_json::json;
use tempfile::TempDir;

use crate::support::{Rig, assert_has, flags, suggestion};

/// A folder `inner` with a file in it, beside a file that plugins must not reach.
fn folders(suffix: &str) -> (TempDir, String) {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir(root.path().join("inner")).unwrap();
    fs::write(root.path().join("inner/a.txt"), "inside").unwrap();
    fs::write(root.path().join("outer.txt"), "outside").unwrap();
    let flag = format!(
        "--allow-dir data={}{suffix}",
        root.path().join("inner").display()
    );
    (root, flag)
}

#[tokio::test]
async fn a_granted_folder_is_seen_under_its_name() {
    let (root, flag) = folders("");
    let rig = Rig::new().await.granted(flags(&flag));
    assert_eq!(
        rig.value("read-file", json!({"path": "/data/a.txt"})).await,
        "inside"
    );
    rig.value("write-file", json!({"path": "/data/b.txt", "text": "new"}))
        .await;
    assert_eq!(
        fs::read_to_string(root.path().join("inner/b.txt")).unwrap(),
        "new"
    );
    let message = rig
        .failure("read-file", json!({"path": "/data/absent.txt"}))
        .await;
    assert!(
        !message.contains("--allow-dir"),
        "a missing file is no denial: {message}"
    );
}

#[tokio::test]
async fn a_folder_that_is_not_granted_names_the_flag() {
    let (root, flag) = folders("");
    let rig = Rig::new().await;
    let denial = rig
        .failure("read-file", json!({"path": "/data/a.txt"}))
        .await;
    assert_eq!(suggestion(&denial), "--allow-dir data=PATH");
    let denial = rig
        .granted(flags(&flag))
        .failure("read-file", json!({"path": root.path().join("outer.txt")}))
        .await;
    assert_has(&denial, "the plugin sees only /data");
}

#[tokio::test]
async fn a_read_only_folder_cannot_be_written() {
    let (root, flag) = folders(":ro");
    let (rig, write) = (
        Rig::new().await,
        json!({"path": "/data/a.txt", "text": "changed"}),
    );
    let denial = rig
        .granted(flags(&flag))
        .failure("write-file", write.clone())
        .await;
    let writable = flags(suggestion(&denial));

    let narrowed = rig.granted(writable.narrow([("dirs", vec!["data:ro".into()])]).unwrap());
    assert_has(
        &narrowed.failure("write-file", write.clone()).await,
        "`allow.dirs`",
    );
    assert_eq!(
        narrowed
            .value("read-file", json!({"path": "/data/a.txt"}))
            .await,
        "inside"
    );

    rig.granted(writable).value("write-file", write).await;
    assert_eq!(
        fs::read_to_string(root.path().join("inner/a.txt")).unwrap(),
        "changed"
    );
}

#[cfg(unix)]
#[tokio::test]
async fn dots_and_symlinks_cannot_leave_a_folder() {
    let (root, flag) = folders("");
    let outer = root.path().join("outer.txt");
    std::os::unix::fs::symlink("../outer.txt", root.path().join("inner/relative")).unwrap();
    std::os::unix::fs::symlink(&outer, root.path().join("inner/absolute")).unwrap();
    let rig = Rig::new().await.granted(flags(&flag));
    for path in ["/data/../outer.txt", "/data/relative", "/data/absolute"] {
        for step in ["read-file", "write-file"] {
            assert_has(
                &rig.failure(step, json!({"path": path})).await,
                "cannot leave /data",
            );
        }
    }
    assert_eq!(fs::read_to_string(outer).unwrap(), "outside");

    rig.failure(
        "symlink",
        json!({"target": "../outer.txt", "name": "planted"}),
    )
    .await;
    assert!(!root.path().join("inner/planted").is_symlink());
    rig.value("symlink", json!({"target": "a.txt", "name": "alias"}))
        .await;
    assert_eq!(
        rig.value("read-file", json!({"path": "/data/alias"})).await,
        "inside"
    );
}

#[tokio::test]
async fn a_folder_that_does_not_exist_is_refused_up_front() {
    let (_root, flag) = folders("/absent");
    let connections = Rig::new().await.sandbox.connections();
    let error = Access::new(
        flags(&flag),
        &Secrets::default(),
        Limits::default(),
        &connections,
    )
    .unwrap_err();
    assert_has(&error.to_string(), "inner/absent as /data");
}
