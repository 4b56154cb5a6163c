//! What goes in comes out.

use std::collections::BTreeSet;

use backstitch_sandbox::{CallOutcome, CallPhase, Level, UndoResult};
use serde_json::{Value, json};

use crate::subject::{TestPlugin, call, result};

async fn echo(subject: &TestPlugin, value: &Value) -> Value {
    subject.result("echo", json!({"value": value})).await
}

pub async fn the_whole_call_arrives(subject: TestPlugin) {
    let expected = json!({
        "step": "inspect",
        "options": {"fast": true},
        "context": {"user": "Zoë"},
        "meta": {"later": 1},
        "run_id": "run-1",
        "path": "ship[3]/label",
        "attempt": 7,
        "idempotency_key": "key-1",
    });
    assert_eq!(subject.result("inspect", json!({})).await, expected);
}

pub async fn values_come_back_unchanged(subject: TestPlugin) {
    let deep = (0..95).fold(json!(1), |inner, _| json!([inner]));
    for value in [
        json!(null),
        json!([false, 0, "", [], {}, null]),
        json!([0.1, -2.5e-300, 1e20, 1.5e17, f64::MAX, 5e-324]),
        json!("Zoë 日本語 שלום 👩‍👩‍👧 e\u{301} \u{10ffff} \u{feff} \u{2028}"),
        json!("\0 \u{1f} \u{7f} \"quoted\" back\\slash\\ \r\n\t <&> ${{ text }}"),
        json!({"z": 1, "a": 2, "": 3, "__proto__": {"ключ": u64::MAX}, "toJSON": 4}),
        deep,
    ] {
        // As text, so that the order of keys counts.
        assert_eq!(echo(&subject, &value).await.to_string(), value.to_string());
    }
}

pub async fn integers_are_exact_to_64_bits(subject: TestPlugin) {
    let edges = json!([
        i64::MIN,
        i64::MAX,
        u64::MAX,
        (1_u64 << 53) + 1,
        "\"9007199254740993\\"
    ]);
    assert_eq!(echo(&subject, &edges).await, edges);
    for number in [i64::MIN, -1, (1 << 53) - 1, 1 << 53, i64::MAX - 1] {
        assert_eq!(
            subject.result("increment", json!({"number": number})).await,
            number + 1
        );
    }
}

/// Go's own allocator starts a collection for a value this large, and traps if the host is calling.
pub async fn eight_megabytes_pass_both_ways(subject: TestPlugin) {
    let large = json!({"text": "0123456é".repeat((8 << 20) / 9 + 1), "id": u64::MAX});
    assert!(echo(&subject, &large).await == large);
    assert!(subject.result("wrap", json!({"value": large})).await == json!([large]));
    let undo = subject.call(
        "act",
        json!({"answer": "done"}),
        CallPhase::Undo(large.to_string()),
    );
    assert_eq!(undo.await, CallOutcome::Undo(UndoResult::Done));
}

/// Enough passes through one instance for Go to collect many times.
pub async fn a_warm_instance_lasts(mut subject: TestPlugin) {
    subject.reuse_instances();
    for round in 0..100 {
        let value = json!(round.to_string().repeat(500 * (round % 50)));
        assert!(subject.result("wrap", json!({"value": value})).await == json!([value]));
    }
}

pub async fn random_numbers_differ_between_instances(subject: TestPlugin) {
    let mut drawn = BTreeSet::new();
    for _ in 0..4 {
        drawn.insert(
            subject
                .result("random", json!({}))
                .await
                .as_f64()
                .unwrap()
                .to_bits(),
        );
    }
    assert_eq!(drawn.len(), 4);
}

pub async fn the_standard_library_of_python_is_whole(subject: TestPlugin) {
    let reply = subject
        .send(call("library", &json!({})), CallPhase::Run)
        .await;
    assert_eq!(
        result(reply.outcome),
        json!([5, "xn--bcher-kva.example", "€", "a"])
    );
    assert_eq!(
        (reply.logs[0].level, &*reply.logs[0].message),
        (Level::Warn, "low on tea")
    );
}
