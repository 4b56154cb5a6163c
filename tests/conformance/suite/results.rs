//! Every way in which a call can end.

use backstitch_sandbox::{
    CallOutcome, CallPhase, CompensateResult, Failure, RetryRequest, RunResult, UndoResult,
};
use serde_json::{Value, json};

use crate::subject::{TestPlugin, parse};

/// An outcome as one value, so that the spelling of its JSON does not matter.
fn summary(outcome: CallOutcome) -> Value {
    use {CompensateResult as C, RunResult as R, UndoResult as U};
    let failure = |it: Failure| json!({"code": it.code, "message": it.message, "details": it.details.as_deref().map(parse)});
    let retry = |it: RetryRequest| json!({"retry": it.reason.map(failure), "after": it.after_ms});
    match outcome {
        CallOutcome::Run(R::Done(value)) => json!({"done": parse(&value)}),
        CallOutcome::Run(R::Halt(value)) => json!({"halt": parse(&value)}),
        CallOutcome::Run(R::Expand(it)) => {
            json!({"expand": parse(&it.value), "steps": parse(&it.steps)})
        }
        CallOutcome::Compensate(C::Recovered(value)) => json!({"recovered": parse(&value)}),
        CallOutcome::Compensate(C::Done) | CallOutcome::Undo(U::Done) => json!("done"),
        CallOutcome::Run(R::Retry(it))
        | CallOutcome::Compensate(C::Retry(it))
        | CallOutcome::Undo(U::Retry(it)) => retry(it),
        CallOutcome::Run(R::Failed(it))
        | CallOutcome::Compensate(C::Failed(it))
        | CallOutcome::Undo(U::Failed(it)) => {
            json!({"failed": failure(it)})
        }
        CallOutcome::Fault(it) | CallOutcome::Refused(it) => json!({"fault": failure(it)}),
    }
}

fn value() -> Value {
    json!({"id": u64::MAX, "name": "Zoë"})
}

fn phases() -> [CallPhase; 3] {
    let details = Some(value().to_string());
    let reason = Failure {
        details,
        ..Failure::new("timeout", "too sløw")
    };
    [
        CallPhase::Run,
        CallPhase::Compensate(reason),
        CallPhase::Undo(json!([value()]).to_string()),
    ]
}

async fn act(subject: &TestPlugin, answer: &str, phase: &CallPhase) -> Value {
    let args = json!({"answer": answer, "value": value()});
    summary(subject.call("act", args, phase.clone()).await)
}

/// The three answers that every phase can give. `carried` is what that phase was handed.
async fn refuses(subject: &TestPlugin, phase: &CallPhase, carried: Value) {
    let failure = json!({"code": "declined", "message": "nö 💳", "details": carried});
    assert_eq!(
        act(subject, "failed", phase).await,
        json!({"failed": failure})
    );
    assert_eq!(
        act(subject, "retry", phase).await,
        json!({"retry": failure, "after": 1500})
    );
    assert_eq!(
        act(subject, "pending", phase).await,
        json!({"retry": null, "after": null})
    );
}

pub async fn describes_its_steps(subject: TestPlugin) {
    let step = |name| {
        subject
            .plugin
            .steps()
            .iter()
            .find(|it| it.name == name)
            .unwrap()
    };
    let (echo, act) = (step("echo"), step("act"));
    assert_eq!(echo.description, "Gives back its value.");
    assert_eq!(
        parse(echo.args_schema.as_ref().unwrap())["required"],
        json!(["value"])
    );
    assert_eq!((echo.can_compensate, echo.can_undo), (false, false));
    assert_eq!((act.can_compensate, act.can_undo), (true, true));
    assert_eq!(
        (step("note").can_compensate, step("note").can_undo),
        (false, true)
    );
}

pub async fn says_which_steps_only_read(subject: TestPlugin) {
    let marks = subject.plugin.steps().iter().filter_map(|step| {
        let mark = parse(step.args_schema.as_ref()?)
            .get("x-read-only")?
            .clone();
        Some((step.name.clone(), mark))
    });
    assert_eq!(
        Value::from_iter(marks),
        json!({"echo": true, "random": true, "wrap": {"unless": ["value"]}})
    );
}

pub async fn any_failure_can_be_in_doubt(subject: TestPlugin) {
    for (given, details) in [
        (
            json!({"id": u64::MAX}),
            json!({"id": u64::MAX, "in_doubt": true}),
        ),
        (json!({"in_doubt": false}), json!({"in_doubt": true})),
        (json!(null), json!({"in_doubt": true})),
        (json!([1]), json!({"value": [1], "in_doubt": true})),
        (json!("why"), json!({"value": "why", "in_doubt": true})),
    ] {
        let args = json!({"answer": "doubt", "value": given});
        assert_eq!(
            summary(subject.call("act", args, CallPhase::Run).await),
            json!({"failed": {"code": "declined", "message": "nö 💳", "details": details}})
        );
    }
}

pub async fn run_gives_every_result(subject: TestPlugin) {
    let [run, ..] = phases();
    assert_eq!(act(&subject, "done", &run).await, json!({"done": value()}));
    assert_eq!(act(&subject, "halt", &run).await, json!({"halt": value()}));
    let expansion = json!({"expand": value(), "steps": {"next": {"collect": 1}}});
    assert_eq!(act(&subject, "expand", &run).await, expansion);
    refuses(&subject, &run, value()).await;
}

pub async fn compensate_gives_every_result(subject: TestPlugin) {
    let [_, compensate, _] = phases();
    let reason = json!({"code": "timeout", "message": "too sløw", "details": value()});
    assert_eq!(act(&subject, "done", &compensate).await, "done");
    assert_eq!(
        act(&subject, "recovered", &compensate).await,
        json!({"recovered": reason})
    );
    refuses(&subject, &compensate, reason).await;
}

pub async fn undo_gives_every_result(subject: TestPlugin) {
    let [.., undo] = phases();
    assert_eq!(act(&subject, "done", &undo).await, "done");
    refuses(&subject, &undo, json!([value()])).await;
}

async fn ends_with_message(subject: &TestPlugin, answer: &str, kind: &str, code: &str) {
    for phase in phases() {
        let ended = act(subject, answer, &phase).await;
        assert_eq!(ended[kind]["code"], code, "{ended}");
        assert!(
            ended[kind]["message"]
                .as_str()
                .unwrap()
                .contains("out of téa"),
            "{ended}"
        );
    }
}

pub async fn an_uncaught_error_is_a_failure_with_its_message(subject: TestPlugin) {
    ends_with_message(&subject, "error", "failed", "error").await;
}

pub async fn a_crash_is_a_trap_with_its_message(subject: TestPlugin) {
    ends_with_message(&subject, "crash", "fault", "trap").await;
}

pub async fn what_a_step_cannot_do_is_a_failure(subject: TestPlugin) {
    let unknown = subject.failure("absent", json!({})).await;
    assert_eq!(unknown.code, "unknown_step");
    assert!(unknown.message.contains("echo"), "{unknown:?}");
    let [_, rollback @ ..] = phases();
    for phase in rollback {
        let ended = summary(subject.call("echo", json!({"value": 1}), phase).await);
        assert_eq!(ended["failed"]["code"], "unsupported", "{ended}");
    }
}

pub async fn nan_is_no_result(subject: TestPlugin) {
    let failure = subject.failure("act", json!({"answer": "nan"})).await;
    assert_eq!(failure.code, "invalid_result");
}

pub async fn arguments_of_the_wrong_shape_are_refused(subject: TestPlugin) {
    let failure = subject
        .failure("increment", json!({"number": "one", "other": 1}))
        .await;
    assert_eq!(failure.code, "invalid_arguments");
}
