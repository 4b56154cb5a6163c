//! The `host` interface, and how little else a plugin gets.

use std::time::Duration;

use backstitch_sandbox::{CallOutcome, CallRequest, RunResult};
use serde_json::json;

use crate::support::{Rig, TOKEN, assert_has, flags, request, suggestion, with_short_timeout};

#[tokio::test]
async fn a_plugin_sees_nothing_of_its_surroundings() {
    let seen = Rig::new().await.value("surroundings", json!({})).await;
    assert_eq!(
        seen,
        json!({"env": 0, "args": 0, "stdin": "", "folders": []})
    );
}

#[tokio::test]
async fn a_secret_is_given_only_when_granted() {
    let (rig, args) = (Rig::new().await, json!({"name": "TOKEN"}));
    let denial = rig.failure("secret", args.clone()).await;
    assert_eq!(suggestion(&denial), "--secret TOKEN");
    let grants = flags(suggestion(&denial));
    assert_eq!(
        rig.granted(grants.clone())
            .value("secret", args.clone())
            .await,
        TOKEN
    );

    let narrowed = rig.granted(grants.narrow([("secrets", vec![])]).unwrap());
    assert_has(
        &narrowed.failure("secret", args).await,
        "add `TOKEN` to the plugin's `allow.secrets`",
    );
}

#[tokio::test]
async fn a_suggested_flag_is_safe_to_paste_whatever_the_plugin_asked_for() {
    let denial = Rig::new()
        .await
        .failure("secret", json!({"name": "a'; echo $HOME"}))
        .await;
    assert_eq!(suggestion(&denial), r"--secret 'a'\''; echo $HOME'");
}

#[tokio::test]
async fn a_secret_is_masked_in_logs_failures_and_traps() {
    let rig = Rig::new().await.granted(flags("--secret TOKEN"));
    assert_eq!(
        rig.failure("leak-secret", json!({"name": "TOKEN"})).await,
        "failure ***"
    );
    let panic = request("leak-secret", json!({"name": "TOKEN", "panic": true}));
    assert_has(&rig.fault(panic, "trap").await, "panic ***");
    let logs = rig.engine.logs.lock().unwrap();
    assert_eq!([&logs[0].message, &logs[1].message], ["log ***", "out ***"]);
    assert!(logs.iter().all(|log| !log.message.contains(TOKEN)));
}

#[tokio::test]
async fn notes_are_kept_up_to_their_limits() {
    let rig = Rig::new().await;
    let key = "k".repeat(256);
    assert_eq!(
        rig.value("note", json!({"key": key, "bytes": 16 << 20}))
            .await,
        16 << 20
    );
    let message = rig
        .failure("note", json!({"key": "k", "bytes": (16 << 20) + 1}))
        .await;
    assert_eq!(
        message,
        "size_limit: a note's value is 16777217 bytes; the limit is 16MiB"
    );
    let message = rig.failure("note", json!({"key": key + "k"})).await;
    assert_eq!(
        message,
        "size_limit: a note's key is 257 bytes; the limit is 256 bytes"
    );
    assert_eq!(rig.engine.notes.lock().unwrap().len(), 1);
}

#[tokio::test]
async fn the_clock_stops_while_the_body_runs_and_then_goes_on() {
    let (rig, args) = (Rig::new().await, json!({"ms": 2500}));
    let wrap = CallRequest {
        timeout: Duration::from_secs(2),
        ..request("wrap", args.clone())
    };
    assert_eq!(
        rig.send(wrap).await.outcome,
        CallOutcome::Run(RunResult::Done(args.to_string()))
    );
    rig.fault(
        with_short_timeout("wrap", json!({"ms": 200, "hang": true})),
        "timeout",
    )
    .await;
}
