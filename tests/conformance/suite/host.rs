//! The `host` interface.

use backstitch_sandbox::{CallPhase, Level, LogSource};
use serde_json::json;

use crate::subject::{SECRET, TestPlugin, call, parse, result};

pub async fn logs_keep_their_level(subject: TestPlugin) {
    let message = "100%s sûr 🎉";
    let reply = subject
        .send(call("log", &json!({"message": message})), CallPhase::Run)
        .await;
    assert_eq!(result(reply.outcome), json!(null));
    let (printed, logged) = reply.logs.split_last().unwrap();
    assert_eq!(
        (printed.source, printed.message.trim_end()),
        (LogSource::Stdout, message)
    );
    let logged: Vec<_> = logged
        .iter()
        .map(|log| (log.level, &*log.message))
        .collect();
    let levels = [
        Level::Trace,
        Level::Debug,
        Level::Info,
        Level::Warn,
        Level::Error,
    ];
    assert_eq!(logged, levels.map(|level| (level, message)));
}

pub async fn only_granted_secrets_are_read(subject: TestPlugin) {
    assert_eq!(
        subject.result("secret", json!({"name": "TOKEN"})).await,
        SECRET
    );
    let denied = subject.failure("secret", json!({"name": "OTHER"})).await;
    assert_eq!(denied.code, "denied");
    assert!(denied.message.contains("--secret OTHER"), "{denied:?}");
}

pub async fn notes_are_bytes(subject: TestPlugin) {
    let note = |key, save: &[u8]| json!({"key": key, "save": save});
    assert_eq!(
        subject.result("note", note("clé", &[0, 255, 10])).await,
        json!(null)
    );
    assert_eq!(
        subject.result("note", note("clé", &[])).await,
        json!([0, 255, 10])
    );
    assert_eq!(subject.result("note", note("clé", &[1])).await, json!([]));
    let full = subject.failure("note", note("full", &[1])).await;
    assert_eq!((&*full.code, &*full.message), ("size_limit", "no room"));
}

pub async fn a_wrapper_runs_its_body(subject: TestPlugin) {
    let args = json!({"id": i64::MIN, "name": "Zoë"});
    assert_eq!(
        subject.result("wrap", json!({"value": args})).await,
        json!([args])
    );
    let failure = subject.failure("wrap", json!({"value": null})).await;
    assert_eq!(
        (&*failure.code, &*failure.message),
        ("inner", "the body failed")
    );
    assert_eq!(parse(&failure.details.unwrap()), json!({"id": u64::MAX}));
}
