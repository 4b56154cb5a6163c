//! Native steps, middleware, pools, the builder and spans.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use backstitch::builder::{self, expr};
use backstitch::native::{Call, Compensation, Outcome, Step};
use backstitch::{Error, Event, Failure, Middleware, Pool, Resume, Start, Status, StepError};
use futures::future::join_all;
use serde_json::{Value, json};
use tracing::span::{Attributes, Id};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::Registry;

use crate::support::{Calls, run};

const KIT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../target/plugins/kit.wasm");

#[tokio::test]
async fn native_steps_give_every_kind_of_result() {
    let flaky = Step::new(async |call: Call| match call.load("tried").await {
        None => call.save("tried", "yes").await.and(Err::<Value, _>(
            Failure::new("busy", "").retry_after(Duration::ZERO),
        )),
        Some(_) => panic!("attempt {}", call.attempt),
    });
    let flaky = flaky.compensate(async |_, reason: Failure| {
        Ok(Compensation::Recovered(reason.to_string().into()))
    });
    let emit = Step::new(async |_| {
        Ok(Outcome::Expand {
            value: 1.into(),
            steps: json!({"emit": {"uses": "t/do", "with": {"was": "${{ steps.emit }}"}}}),
        })
    });
    let wrap = Step::new(async |call: Call| Ok(Outcome::Halt(call.run_body(json!(7)).await?)));
    let engine = Calls::default()
        .engine()
        .step("t/flaky", flaky)
        .step("t/emit", emit)
        .step("t/wrap", wrap)
        .build()
        .await
        .unwrap();
    let workflow = "
steps:
  flaky: {uses: t/flaky}
  emit: {uses: t/emit}
  wrap: {around: {uses: t/wrap, steps: {s: {collect: '${{ args }}'}}}}
return: ['${{ steps.flaky }}', '${{ steps.emit }}', '${{ steps.wrap }}']";
    assert_eq!(
        run(&engine, workflow, Start::new().id("one")).await.status,
        Status::Halted
    );
    let resumed = engine
        .resume("one", Resume::new())
        .await
        .unwrap()
        .wait()
        .await
        .unwrap();
    assert_eq!(
        resumed.result,
        json!(["trap: it panicked: attempt 2", {"was": 1}, 7])
    );
}

#[tokio::test]
async fn a_native_step_times_out() {
    let engine = Calls::default()
        .engine()
        .step(
            "t/hang",
            Step::new(|_| std::future::pending::<Result<Value, _>>()),
        )
        .build()
        .await
        .unwrap();
    assert_eq!(
        run(
            &engine,
            "steps: {a: {uses: t/hang, timeout: 10ms}}",
            Start::new()
        )
        .await
        .errors[0]
            .failure
            .code,
        "timeout"
    );
}

#[tokio::test]
async fn a_built_workflow_mixes_native_and_sandboxed_steps_and_is_checked_like_a_file() {
    let calls = Calls::default();
    let engine = calls.engine().build().await.unwrap();
    let built = |name: &str| {
        builder::Workflow::new("mixed")
            .plugin("kit", KIT)
            .step("native", builder::Step::uses("t/do").arg("n", 2))
            .step(
                "wrapped",
                builder::Step::around("kit/wrap")
                    .step("inner", builder::Step::uses("t/do").arg("n", expr(name))),
            )
    };
    let workflow = engine
        .load_built(&built("steps.native.n * 21"))
        .await
        .unwrap();
    let handle = engine.start(&workflow, Start::new()).await.unwrap();
    assert_eq!(handle.wait().await.unwrap().result, json!([{"n": 42}]));
    engine
        .undo(handle.id(), &[])
        .await
        .unwrap()
        .wait()
        .await
        .unwrap();
    assert_eq!(
        calls.made(),
        "run native, run wrapped[0]/inner, undo wrapped[0]/inner, undo native"
    );

    let Err(Error::Workflow(problems)) = engine.load_built(&built("steps.nativ")).await else {
        panic!("it was accepted")
    };
    assert!(problems.to_string().contains("`native`"), "{problems}");
}

#[tokio::test]
async fn wrappers_give_up_their_instances_rather_than_starve_their_bodies() {
    let engine = Calls::default()
        .engine()
        .instances(2)
        .build()
        .await
        .unwrap();
    let workflow = format!(
        "{{plugins: {{kit: '{KIT}'}}, steps: {{m: {{map: {{source: [1, 2, 3, 4], concurrency: 4, steps: {{w: {{with: {{times: 2}}, around: {{uses: kit/wrap, steps: {{e: {{uses: kit/sleep, with: {{ms: '${{{{ item * 2 }}}}'}}}}}}}}}}}}}}}}}}}}"
    );
    assert_eq!(
        run(&engine, &workflow, Start::new()).await.result,
        json!([[2, 2], [4, 4], [6, 6], [8, 8]])
    );
}

#[tokio::test]
async fn a_wrapper_that_is_called_again_must_pass_the_same_arguments() {
    static TURNS: AtomicUsize = AtomicUsize::new(0);
    let fickle =
        Step::new(async |call: Call| call.run_body(json!(TURNS.fetch_add(1, SeqCst))).await);
    let engine = Calls::default()
        .engine()
        .step("t/fickle", fickle)
        .build()
        .await
        .unwrap();
    run(
        &engine,
        "steps: {w: {around: {uses: t/fickle, steps: {ask: {interrupt: {}}}}}}",
        Start::new().id("one"),
    )
    .await;
    let resumed = engine
        .resume("one", Resume::new().payload(1))
        .await
        .unwrap()
        .wait()
        .await
        .unwrap();
    assert_eq!(
        (resumed.status, &*resumed.errors[0].failure.code),
        (Status::Failed, "invalid_result")
    );
}

#[tokio::test]
async fn runs_share_a_pool() {
    static NOW: AtomicUsize = AtomicUsize::new(0);
    let busy = Step::new(async |_| {
        let beside = NOW.fetch_add(1, SeqCst) + 1;
        tokio::time::sleep(Duration::from_millis(20)).await;
        NOW.fetch_sub(1, SeqCst);
        Ok(json!(beside))
    });
    let (engine, pool) = (
        Calls::default()
            .engine()
            .step("t/busy", busy)
            .build()
            .await
            .unwrap(),
        Pool::new(3),
    );
    let workflow =
        "steps: {m: {map: {source: [1, 2, 3, 4], concurrency: 4, steps: {s: {uses: t/busy}}}}}";
    let runs = join_all((0..4).map(|_| run(&engine, workflow, Start::new().pool(&pool)))).await;
    let most = runs
        .iter()
        .flat_map(|run| run.result.as_array().unwrap())
        .filter_map(Value::as_u64)
        .max();
    assert_eq!(most, Some(3));
}

struct Audit(Calls);

#[backstitch::async_trait]
impl Middleware for Audit {
    async fn init(&self, _: &str, context: Value) -> Result<Value, Failure> {
        Ok(json!({"starts": context["starts"].as_u64().unwrap_or(0) + 1}))
    }

    async fn halt(&self, run: &str, context: Value) -> Result<Value, Failure> {
        self.0.add(format!("halt {run}"));
        Ok(context)
    }

    async fn complete(&self, _: &str, result: Value) -> Result<Value, Failure> {
        Err(Failure::new("vetoed", result.to_string()))
    }

    async fn error(&self, _: &str, mut errors: Vec<StepError>) -> Result<Vec<StepError>, Failure> {
        errors[0].failure.code += " and audited";
        Ok(errors)
    }

    async fn event(&self, _: &str, event: &Event) -> Result<(), Failure> {
        self.0.add(format!(
            "{} {:?} {}",
            event.seq(),
            event.kind(),
            event.step()
        ));
        Ok(())
    }
}

#[tokio::test]
async fn middleware_hears_all_five_hooks() {
    let heard = Calls::default();
    let engine = Calls::default()
        .engine()
        .middleware(Audit(heard.clone()))
        .build()
        .await
        .unwrap();
    run(
        &engine,
        "steps: {ask: {interrupt: {}}, a: {uses: t/do, with: '${{ context }}', wait_for: ask}}",
        Start::new().id("one"),
    )
    .await;
    let resumed = engine
        .resume("one", Resume::new().payload(1))
        .await
        .unwrap()
        .wait()
        .await
        .unwrap();
    assert_eq!(
        resumed.errors[0].failure.to_string(),
        r#"vetoed and audited: {"starts":2}"#
    );
    assert_eq!(
        heard.made(),
        "1 RunStart ask, halt one, 2 RunComplete ask, 3 RunStart a, 4 RunComplete a, 5 UndoStart a, 6 UndoComplete a"
    );
}

struct Spans(Calls);

impl Layer<Registry> for Spans {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, Registry>) {
        let parent = context
            .span(id)
            .unwrap()
            .parent()
            .map_or("nothing", |parent| parent.name());
        self.0.add(format!(
            "{} in {parent} {}",
            attributes.metadata().name(),
            attributes.values()
        ));
    }
}

#[tokio::test]
async fn each_run_and_call_is_a_span() {
    let spans = Calls::default();
    // Whether a span is wanted is remembered for the process, so a subscriber for one thread could miss some.
    tracing::subscriber::set_global_default(Registry::default().with(Spans(spans.clone())))
        .unwrap();
    run(
        &Calls::default().engine().build().await.unwrap(),
        "steps: {traced: {uses: t/do}, end: {flunk: no, wait_for: traced}}",
        Start::new().id("spanned"),
    )
    .await;
    let spans = spans.made();
    let count = |texts: &[&str]| {
        spans
            .split("}, ")
            .filter(|span| texts.iter().all(|text| span.contains(text)))
            .count()
    };
    assert_eq!(
        [
            count(&["run in nothing", "spanned"]),
            count(&["call in run", "traced"]),
            count(&["traced", "undo"])
        ],
        [1, 2, 1],
        "{spans}"
    );
}
