//! Starting runs, steering them and looking at them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use backstitch::native::{Call, Step};
use backstitch::{
    Details, Engine, Error, EventKind, Failure, Grants, Halting, Level, Limits, Log, Outstanding,
    Phase, Pool, Pruned, Resume, Run, RunFilter, RunHandle, RunSummary, Start, Status, StepDetails,
    StepError, Waiting, Why, Workflow,
};
use serde_json::{Value, json};
use tokio::sync::Notify;

use crate::support::{builder, run, sendable};

const ASK: &str = "
    name: ask
    description: Waits for an answer
    inputs: {count: {type: integer, default: 1}, zip: {type: string, default: ''}}
    steps:
      note: {debug: asking, level: info}
      ask: {interrupt: {correlation_id: '${{ run.id }}'}, wait_for: note}
    return: ['${{ inputs.count }}', '${{ inputs.zip }}', '${{ context }}', '${{ steps.ask }}']
";

#[tokio::test]
async fn a_run_waits_in_its_store_for_another_engine() -> Result<(), Error> {
    let folder = tempfile::tempdir().unwrap();
    let [store, file] = ["store.db", "ask.yaml"].map(|name| folder.path().join(name));
    std::fs::write(&file, ASK).unwrap();
    let engine: Engine = sendable(builder().store(&store).instances(8).build()).await?;
    let workflow: Workflow = sendable(engine.load(&file)).await?;
    assert_eq!(workflow.name(), "ask");
    assert_eq!(workflow.description(), Some("Waits for an answer"));
    assert!(workflow.digest().starts_with("sha256:"));

    let pool = Pool::new(2);
    let start = Start::new()
        .id("one")
        .input("count", workflow.read_input("count", "7"))
        .inputs([("zip".to_owned(), workflow.read_input("zip", "01234"))])
        .context([("user".to_owned(), json!("ada"))])
        .limits(Limits::new().max_memory(128 << 20).max_value(1 << 20))
        .concurrency(2)
        .traceparent("00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01")
        .pool(&pool);
    let handle = engine.start(&workflow, start).await?;
    assert_eq!((handle.id(), handle.refusal()), ("one", None));
    let halted: Run = handle.wait().await?;
    let _: (&String, &String, Status) = (&halted.id, &halted.workflow, halted.status);
    assert_eq!((&*halted.id, &*halted.workflow), ("one", "ask"));
    assert_eq!(halted.status, Status::Halted);
    let waiting: &Vec<Waiting> = &halted.waiting;
    let _: (&String, &Option<String>) = (&waiting[0].step, &waiting[0].correlation_id);
    assert_eq!(waiting[0].step, "ask");
    assert_eq!(waiting[0].correlation_id.as_deref(), Some("one"));
    let () = sendable(engine.idle()).await;

    let engine = builder().store(store).build().await?;
    let stored: Run = sendable(engine.run("one")).await?;
    assert_eq!(stored, halted);
    assert_eq!(
        serde_json::from_value::<Run>(json!(stored)).unwrap(),
        stored
    );
    let resume = Resume::new().step("ask").payload(true).pool(&pool);
    let handle: RunHandle = sendable(engine.resume("one", resume)).await?;
    let result: Value = handle.wait().await?.result;
    assert_eq!(result, json!([7, "01234", {"user": "ada"}, true]));
    Ok(())
}

#[tokio::test]
async fn runs_are_answered_cancelled_listed_and_pruned() -> Result<(), Error> {
    let engine = builder().store("memory").build().await?;
    for id in ["one", "two", "three"] {
        run(&engine, ASK, Start::new().id(id)).await?;
    }
    let answer = engine.resume_correlated("one", Resume::new().payload("yes"));
    let handle: RunHandle = sendable(answer).await?;
    assert_eq!(handle.wait().await?.result[3], "yes");
    let handle: RunHandle = sendable(engine.cancel("two", Some("too late"))).await?;
    let cancelled = handle.wait().await?;
    let reason: Option<String> = cancelled.reason;
    assert_eq!(cancelled.status, Status::Cancelled);
    assert_eq!(reason.as_deref(), Some("too late"));

    let page: Vec<RunSummary> = sendable(engine.runs(RunFilter::new().limit(2))).await?;
    let newest = &page[0];
    let _: [&String; 3] = [&newest.id, &newest.workflow, &newest.cursor];
    let [created, updated]: [SystemTime; 2] = [newest.created, newest.updated];
    assert_eq!((&*newest.id, &*newest.workflow), ("three", "ask"));
    assert_eq!((page.len(), newest.status), (2, Status::Halted));
    assert!(created <= updated);
    let ids = async |filter| {
        let runs = engine.runs(filter).await.unwrap();
        Vec::from_iter(runs.into_iter().map(|run| run.id))
    };
    assert_eq!(ids(RunFilter::new().after(&page[1].cursor)).await, ["one"]);
    let filter = RunFilter::new().workflow("ask").status(Status::Cancelled);
    assert_eq!(ids(filter).await, ["two"]);

    engine.idle().await;
    let Pruned { runs, plugins, .. } = sendable(engine.prune(Duration::ZERO)).await?;
    let counts: [u64; 2] = [runs, plugins];
    assert_eq!(counts, [2, 0]);
    assert_eq!(ids(RunFilter::default()).await, ["three"]);
    Ok(())
}

#[tokio::test]
async fn a_run_is_shown_with_its_steps() -> Result<(), Error> {
    let (engine, earlier) = (builder().build().await?, SystemTime::UNIX_EPOCH);
    let halted = run(&engine, ASK, Start::new()).await?;
    let details: Details = sendable(engine.show(&halted.id)).await?;
    let _: (&Run, SystemTime) = (&details.run, details.created);
    let _: (&Option<String>, u64) = (&details.stalled, details.steps_omitted);
    assert_eq!((&details.run, details.steps_omitted), (&halted, 0));
    assert!(details.stalled.is_some() && details.created > earlier);

    let steps: Vec<StepDetails> = details.steps;
    let note = &steps[0];
    let _: (&String, EventKind, u32) = (&note.step, note.last_event, note.attempts);
    let _: (SystemTime, Option<f64>) = (note.started, note.duration_ms);
    let _: (&Value, &Value, &Option<Failure>) = (&note.args, &note.result, &note.error);
    assert_eq!((&*note.step, note.attempts), ("note", 1));
    assert_eq!(note.last_event, EventKind::RunComplete);
    assert_eq!((&note.result, &note.error), (&Value::Null, &None));
    let logs: &VecDeque<Log> = &note.logs;
    let (level, message): (Level, &String) = (logs[0].level, &logs[0].message);
    assert_eq!((level, &**message), (Level::Info, "asking"));
    Ok(())
}

#[tokio::test]
async fn a_person_settles_a_stuck_run() -> Result<(), Error> {
    let hold = Step::new(async |_| Ok(Value::Null))
        .undo(async |_, _| Err(Failure::new("gone", "it is not there")));
    let engine = builder().step("shop/hold", hold).build().await?;
    let text = "steps: {hold: {uses: shop/hold}, pay: {collect: 1, wait_for: hold}}";
    let stuck = run(&engine, text, Start::new().fail_at("pay")).await?;
    assert_eq!(stuck.status, Status::Stuck);

    let errors: &Vec<StepError> = &stuck.errors;
    let _: (&String, Phase, &Failure) = (&errors[0].step, errors[0].phase, &errors[0].failure);
    let errors = errors
        .iter()
        .map(|it| (&*it.step, it.phase, &*it.failure.code));
    assert_eq!(
        Vec::from_iter(errors),
        [
            ("pay", Phase::Run, "injected"),
            ("hold", Phase::Undo, "gone")
        ]
    );
    let outstanding: &Vec<Outstanding> = &stuck.outstanding;
    let (step, why): (&String, Why) = (&outstanding[0].step, outstanding[0].why);
    assert_eq!((&**step, why), ("hold", Why::UndoFailed));

    let handle: RunHandle = sendable(engine.undo(&stuck.id, &["hold"])).await?;
    assert_eq!(handle.wait().await?.status, Status::Failed);
    Ok(())
}

#[tokio::test]
async fn a_run_halts_at_a_limit_or_when_asked() -> Result<(), Error> {
    let entered = Arc::new(Notify::new());
    let notify = entered.clone();
    let hang = Step::new(move |_: Call| {
        notify.notify_one();
        std::future::pending::<Result<Value, Failure>>()
    });
    let engine = builder().step("test/hang", hang).build().await?;

    let chain =
        "steps: {a: {collect: 1}, b: {collect: 2, wait_for: a}, c: {collect: 3, wait_for: b}}";
    let one_step = Halting::new().max_iterations(1);
    let halted = run(&engine, chain, Start::new().halting(one_step)).await?;
    assert_eq!(halted.status, Status::Halted);
    let resume = Resume::new().halting(Halting::new().after(Duration::from_secs(3600)));
    let handle = engine.resume(&halted.id, resume).await?;
    assert_eq!(handle.wait().await?.result, 3);

    let workflow = engine
        .load_text("hang.yaml", "steps: {a: {uses: test/hang}}")
        .await?;
    let halts: [fn(&Engine, &RunHandle); 2] = [|_, run| run.halt(), |engine, _| engine.halt_all()];
    for halt in halts {
        let start = Start::new().halting(Halting::new().timeout(Duration::ZERO));
        let handle = engine.start(&workflow, start).await?;
        entered.notified().await;
        halt(&engine, &handle);
        assert_eq!(handle.wait().await?.status, Status::Halted);
    }
    Ok(())
}

#[tokio::test]
async fn a_plugin_reaches_only_what_is_granted() -> Result<(), Error> {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("gateway.toml");
    std::fs::write(&config, "").unwrap();
    std::fs::write(folder.path().join("note"), "kept").unwrap();
    let engine = builder().config(config).build().await?;
    let text = "steps: {read: {uses: file/read, with: {path: /data/note}}}";
    let grants = Grants::new()
        .allow_dir(&format!("data={}:ro", folder.path().display()))?
        .allow_http("http://127.0.0.1:8080")?;
    let granted = run(&engine, text, Start::new().grants(grants.clone())).await?;
    assert_eq!(granted.result, "kept");
    let denied = run(&engine, text, Start::new()).await?;
    assert_eq!(denied.errors[0].failure.code, "denied");

    let grants = grants.allow_service("billing")?;
    assert_eq!(
        serde_json::from_value::<Grants>(json!(grants)).unwrap(),
        grants
    );
    Ok(())
}

#[test]
fn statuses_and_reasons_keep_their_names() {
    for (status, name, is_active, is_finished) in [
        (Status::Queued, "queued", true, false),
        (Status::Running, "running", true, false),
        (Status::Halted, "halted", false, false),
        (Status::RollingBack, "rolling_back", true, false),
        (Status::Succeeded, "succeeded", false, true),
        (Status::Failed, "failed", false, true),
        (Status::Stuck, "stuck", false, false),
        (Status::Undone, "undone", false, true),
        (Status::Cancelled, "cancelled", false, true),
    ] {
        assert_eq!((status.as_str(), name.parse()), (name, Ok(status)));
        assert_eq!(
            (status.to_string(), json!(status)),
            (name.into(), json!(name))
        );
        assert_eq!(
            (status.is_active(), status.is_finished()),
            (is_active, is_finished)
        );
    }
    assert_eq!(
        json!([
            Why::UndoFailed,
            Why::CompensateFailed,
            Why::InDoubt,
            Why::Cancelled
        ]),
        json!(["undo_failed", "compensate_failed", "in_doubt", "cancelled"])
    );
    assert_eq!(
        json!([Phase::default(), Phase::Compensate, Phase::Undo]),
        json!(["run", "compensate", "undo"])
    );
}
