//! A plugin that misbehaves gets the stated failure, and the next call works.

use backstitch_sandbox::{
    CallOutcome, CallPhase, CallRequest, CompensateResult, Failure, LogSource, RunResult,
    UndoResult,
};
use serde_json::json;

use crate::support::{Rig, assert_has, request, with_short_timeout};

#[tokio::test]
async fn spinning_times_out_even_on_one_thread() {
    let message = Rig::new()
        .await
        .fault(with_short_timeout("spin", json!({})), "timeout")
        .await;
    assert_eq!(message, "the call did not finish within 100ms");
}

#[tokio::test]
async fn the_timeout_covers_host_calls() {
    let rig = Rig::new().await;
    rig.fault(with_short_timeout("sleep", json!({})), "timeout")
        .await;
    rig.fault(
        with_short_timeout("note", json!({"key": "stall"})),
        "timeout",
    )
    .await;
}

#[tokio::test]
async fn memory_is_capped() {
    let rig = Rig::new().await;
    let message = rig
        .fault(request("eat-memory", json!({})), "memory_limit")
        .await;
    assert_has(&message, "more than 256MiB of memory (see --max-memory)");

    let rig = rig.limited(|limits| limits.max_memory = 16 << 20);
    rig.value("eat-memory", json!({"mib": 10})).await;
    rig.fault(request("eat-memory", json!({"mib": 17})), "memory_limit")
        .await;
}

#[tokio::test]
async fn a_trap_says_what_happened() {
    let rig = Rig::new().await.limited(|limits| limits.max_handles = 20);
    for (step, cause) in [
        ("trap", "rogue panic at dawn"),
        ("exit", "exited with status 1"),
        ("recurse", "the plugin crashed"),
        (
            "hoard-handles",
            "more than 20 files, streams and other handles",
        ),
    ] {
        assert_has(
            &rig.fault(request(step, json!({"message": "at dawn"})), "trap")
                .await,
            cause,
        );
    }
}

#[tokio::test]
async fn an_undo_that_misbehaves_is_stopped_too() {
    let rig = Rig::new().await;
    let phase = CallPhase::Undo("{}".into());
    rig.fault(
        CallRequest {
            phase: phase.clone(),
            ..with_short_timeout("spin-in-undo", json!({}))
        },
        "timeout",
    )
    .await;
    rig.fault(
        CallRequest {
            phase,
            ..request("trap-in-undo", json!({}))
        },
        "trap",
    )
    .await;
}

#[tokio::test]
async fn a_flood_of_logs_is_cut_and_the_call_goes_on() {
    let rig = Rig::new().await;
    let reply = rig.send(request("flood-logs", json!({}))).await;
    assert_eq!(
        reply.outcome,
        CallOutcome::Run(RunResult::Done("null".into()))
    );
    let (mark, kept) = reply.logs.split_last().unwrap();
    assert_eq!(
        (mark.source, &*mark.message),
        (LogSource::Cut, "logs cut: one call may log 1MiB")
    );
    let bytes: usize = kept.iter().map(|log| log.message.len()).sum();
    assert!((1_000_000..=1 << 20).contains(&bytes), "{bytes}");
    let sources: Vec<_> = kept[..3].iter().map(|log| log.source).collect();
    assert_eq!(
        sources,
        [LogSource::Log, LogSource::Stdout, LogSource::Stderr]
    );
    assert!(*rig.engine.logs.lock().unwrap() == reply.logs);
}

#[tokio::test]
async fn bad_json_is_handed_on_for_the_engine_to_judge() {
    let outcome = Rig::new().await.run("bad-json", json!({})).await;
    assert_eq!(
        outcome,
        CallOutcome::Run(RunResult::Done("{\"unfinished\": ".into()))
    );
}

#[tokio::test]
async fn a_result_may_be_as_large_as_the_limit_and_no_larger() {
    let rig = Rig::new().await;
    assert_has(
        &rig.fault(request("huge-json", json!({})), "size_limit")
            .await,
        "is 64MiB (see --max-value)",
    );

    let rig = rig.limited(|limits| limits.max_value = 1024);
    rig.value("huge-json", json!({"bytes": 1024})).await;
    let message = rig
        .fault(request("huge-json", json!({"bytes": 1025})), "size_limit")
        .await;
    assert_has(&message, "1025 bytes; the limit for one value is 1KiB");
    // This one is stopped before it is copied out of the guest.
    let message = rig
        .fault(
            request("huge-json", json!({"bytes": 20 << 20})),
            "size_limit",
        )
        .await;
    assert_has(&message, "too much at once");
}

#[tokio::test]
async fn arguments_past_the_limit_are_refused_before_entry() {
    let rig = Rig::new().await.limited(|limits| limits.max_value = 1024);
    let outcome = rig
        .run(
            "note",
            json!({"key": "entered", "padding": "x".repeat(1024)}),
        )
        .await;
    assert!(
        matches!(&outcome, CallOutcome::Refused(failure) if failure.code == "size_limit"),
        "{outcome:?}"
    );
    assert!(rig.engine.notes.lock().unwrap().is_empty());
}

#[tokio::test]
async fn no_size_limit_blocks_a_rollback() {
    let rig = Rig::new()
        .await
        .limited(|limits| (limits.max_value, limits.max_memory) = (1024, 4 << 20));
    let large = "x".repeat(5 << 20);
    let echo = request("echo", json!(large));

    let undo = CallRequest {
        phase: CallPhase::Undo(echo.call.args.clone()),
        ..echo.clone()
    };
    assert_eq!(
        rig.send(undo).await.outcome,
        CallOutcome::Undo(UndoResult::Done)
    );
    let recovered = CallOutcome::Compensate(CompensateResult::Recovered(large.len().to_string()));
    let compensate = CallRequest {
        phase: CallPhase::Compensate(Failure::new("why", large)),
        ..echo
    };
    assert_eq!(rig.send(compensate).await.outcome, recovered);
}
