//! Middleware and observers.

use backstitch::{
    Error, Event, EventKind, Failure, Level, Middleware, Phase, Resume, Start, Status, StepError,
    Update, async_trait,
};
use serde_json::{Value, json};

use crate::support::{Seen, builder, run, sendable};

/// No hook is required.
struct Idle;

impl Middleware for Idle {}

struct Audit(Seen);

#[async_trait]
impl Middleware for Audit {
    async fn init(&self, run: &str, mut context: Value) -> Result<Value, Failure> {
        context["audited"] = run.into();
        Ok(context)
    }

    async fn halt(&self, run: &str, context: Value) -> Result<Value, Failure> {
        self.0.add(format!("halt {run}"));
        Ok(context)
    }

    async fn complete(&self, _run: &str, result: Value) -> Result<Value, Failure> {
        Ok(json!({"data": result}))
    }

    async fn error(
        &self,
        _run: &str,
        mut errors: Vec<StepError>,
    ) -> Result<Vec<StepError>, Failure> {
        errors[0].failure = Failure::new("audited", "it was looked at");
        Ok(errors)
    }

    async fn event(&self, _run: &str, event: &Event) -> Result<(), Failure> {
        let code = event.error().map(|failure| failure.code);
        self.0
            .add(format!("{:?} {} {code:?}", event.kind(), event.step()));
        Ok(())
    }
}

#[tokio::test]
async fn middleware_changes_the_context_the_result_and_the_errors() -> Result<(), Error> {
    let seen = Seen::default();
    let builder = builder().middleware(Idle).middleware(Audit(seen.clone()));
    let engine = builder.build().await?;
    let text = "{steps: {ask: {interrupt: {}}}, return: '${{ context.audited }}'}";
    run(&engine, text, Start::new().id("one")).await?;
    seen.assert_has("halt one");
    let handle = engine.resume("one", Resume::new().payload(1)).await?;
    assert_eq!(handle.wait().await?.result, json!({"data": "one"}));

    let failed = run(&engine, "steps: {no: {flunk: never}}", Start::new()).await?;
    assert_eq!(failed.errors[0].failure.code, "audited");
    seen.assert_has(r#"RunError no Some("flunk")"#);
    Ok(())
}

fn describe(update: Update<'_>) -> String {
    match update {
        Update::Compiling { plugin, bytes, .. } => {
            let _: (&str, usize) = (plugin, bytes);
            format!("compiling {plugin}")
        }
        Update::Status {
            run,
            workflow,
            status,
            ..
        } => {
            let _: (&str, &str, Status) = (run, workflow, status);
            format!("{run} of {workflow} is {status}")
        }
        Update::Event { run, event, .. } => {
            let _: (&str, &Event) = (run, event);
            let (step, attempt, result) = (event.step(), event.attempt(), json!(event.result()));
            format!("{run}: {:?} {step} {attempt} {result}", event.kind())
        }
        Update::Log {
            run,
            step,
            level,
            message,
            ..
        } => {
            let _: [&str; 3] = [run, step, message];
            let level = match level {
                Level::Trace | Level::Debug => "detail",
                Level::Info => "news",
                Level::Warn | Level::Error => "trouble",
            };
            format!("{run}: {step} has {level}: {message}")
        }
        Update::Progress {
            run,
            step,
            done,
            total,
            ..
        } => {
            let _: (&str, &str, u64, Option<u64>) = (run, step, done, total);
            format!("{run}: {step} did {done} of {total:?}")
        }
        _ => "something newer".into(),
    }
}

#[tokio::test]
async fn an_observer_hears_what_the_history_tells_later() -> Result<(), Error> {
    let (heard, told) = (Seen::default(), Seen::default());
    let seen = heard.clone();
    let builder = builder().observer(move |update| seen.add(describe(update)));
    let engine = builder.build().await?;
    let text =
        "steps: {each: {map: {source: [hi], steps: {say: {debug: '${{ item }}', level: warn}}}}}";
    run(&engine, text, Start::new().id("one")).await?;
    let mut events = Vec::new();
    let () = sendable(engine.history("one", |update| {
        told.add(describe(update));
        if let Update::Event { event, .. } = update {
            events.push(event.clone());
        }
    }))
    .await?;

    heard.assert_has("one of main is succeeded");
    for line in [
        "one: each[0]/say has trouble: hi",
        "one: each did 1 of Some(1)",
        "one: RunComplete each 1 [null]",
    ] {
        heard.assert_has(line);
        told.assert_has(line);
    }
    assert_eq!([events[0].seq(), events[1].seq()], [1, 2]);
    assert!(events[0].args().is_some() && events[0].time() <= events[1].time());
    assert_eq!(json!(events[0])["event"], "run_start");
    Ok(())
}

#[test]
fn events_and_levels_keep_their_names() {
    for (kind, name, phase) in [
        (EventKind::RunStart, "run_start", Phase::Run),
        (EventKind::RunComplete, "run_complete", Phase::Run),
        (EventKind::RunError, "run_error", Phase::Run),
        (EventKind::RunRetry, "run_retry", Phase::Run),
        (EventKind::RunHalt, "run_halt", Phase::Run),
        (
            EventKind::CompensateStart,
            "compensate_start",
            Phase::Compensate,
        ),
        (
            EventKind::CompensateComplete,
            "compensate_complete",
            Phase::Compensate,
        ),
        (
            EventKind::CompensateContinue,
            "compensate_continue",
            Phase::Compensate,
        ),
        (
            EventKind::CompensateRetry,
            "compensate_retry",
            Phase::Compensate,
        ),
        (
            EventKind::CompensateError,
            "compensate_error",
            Phase::Compensate,
        ),
        (EventKind::UndoStart, "undo_start", Phase::Undo),
        (EventKind::UndoComplete, "undo_complete", Phase::Undo),
        (EventKind::UndoRetry, "undo_retry", Phase::Undo),
        (EventKind::UndoError, "undo_error", Phase::Undo),
        (EventKind::Skip, "skip", Phase::Run),
    ] {
        assert_eq!((json!(kind), kind.phase()), (json!(name), phase));
        assert_eq!(kind.is_start(), name.ends_with("_start"));
    }
    let levels = [
        Level::Trace,
        Level::Debug,
        Level::Info,
        Level::Warn,
        Level::Error,
    ];
    assert!(levels.is_sorted());
    assert_eq!(
        json!(levels),
        json!(["trace", "debug", "info", "warn", "error"])
    );
}
