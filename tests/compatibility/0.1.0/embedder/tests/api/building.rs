//! Workflows made in Rust.

use std::time::Duration;

use backstitch::builder::{
    Backoff, Body, Call, Input, Level, Middleware, Plugin, Retry, Reuse, Step, Workflow, expr,
    literal,
};
use backstitch::{Engine, Error, Run, Start, Status, native};
use serde_json::{Value, json};

use crate::support::{Seen, builder, sendable};

const MINUTE: Duration = Duration::from_secs(60);

/// Its steps give their arguments, fail, give a page, wrap a body, and note their call.
async fn engine(seen: &Seen) -> Result<Engine, Error> {
    let seen = seen.clone();
    let note = native::Step::new(move |call: native::Call| {
        seen.add(json!([call.args, call.options]).to_string());
        async { Ok(Value::Null) }
    });
    let echo = native::Step::new(async |call: native::Call| Ok(call.args));
    let fail = native::Step::new(async |_| Err::<Value, _>(backstitch::Failure::new("busy", "no")));
    let page = native::Step::new(async |call: native::Call| {
        Ok(json!({"items": [call.args["limit"]], "next": null}))
    });
    let wrap = native::Step::new(async |call: native::Call| call.run_body(json!({})).await);
    let same = native::Step::new(async |call: native::Call| {
        Ok(call
            .args
            .as_object()
            .and_then(|it| it.values().next().cloned())
            .unwrap_or_default())
    });
    builder()
        .step("test/note", note)
        .step("test/echo", echo)
        .step("test/fail", fail)
        .step("test/page", page)
        .step("test/wrap", wrap)
        .step("test/same", same)
        .build()
        .await
}

async fn run(engine: &Engine, built: &Workflow, start: Start) -> Result<Run, Error> {
    let workflow: backstitch::Workflow = sendable(engine.load_built(built)).await?;
    engine.start(&workflow, start).await?.wait().await
}

#[tokio::test]
async fn the_top_level_and_the_plain_steps() -> Result<(), Error> {
    let hooks = Middleware::default()
        .init("test/same")
        .complete("test/same")
        .error("test/same")
        .halt("test/same")
        .event("test/note");
    let ask = Step::interrupt()
        .correlation_id(expr("run.id"))
        .schema(json!({"type": "boolean"}))
        .timeout(Duration::from_millis(1))
        .default(false);
    let name = Input::string()
        .description("Who")
        .transform(expr("value | upper"));
    let built = Workflow::new("plain")
        .description("Steps with no body")
        .input("name", name)
        .input("count", Input::integer().keyword("minimum", 1).default(2))
        .input("ratio", Input::number().default(0.5))
        .input("flag", Input::boolean().default(false))
        .input("list", Input::array().default(json!([])))
        .input("map", Input::object().default(json!({})))
        .input("card", Input::any().sensitive().default("4242-4242"))
        .input(
            "size",
            Input::schema(json!({"enum": ["small"]})).default("small"),
        )
        .context("region", "north")
        .middleware(hooks)
        .concurrency(4)
        .deadline(60 * MINUTE)
        .lock(expr("inputs.name"))
        .step("ask", ask)
        .step(
            "nap",
            Step::sleep(Duration::from_millis(1)).description("A pause"),
        )
        .step("doze", Step::sleep(expr("0")).wait_for("ask"))
        .step("log", Step::debug("here").level(Level::Info))
        .step("data", Step::collect(literal("${{ not evaluated }}")))
        .step(
            "text",
            Step::template("<{{ who }}")
                .arg("who", expr("inputs.name"))
                .escape_html(),
        )
        .step(
            "no",
            Step::flunk("never")
                .when(expr("inputs.flag"))
                .otherwise("skipped"),
        )
        .step(
            "echo",
            Step::uses("test/echo")
                .with(json!({"n": expr("inputs.count")}))
                .exclusive(),
        )
        .returns(expr(
            "[steps.ask, steps.data, steps.text, steps.no, steps.echo, context.region]",
        ));
    let engine = engine(&Seen::default()).await?;
    let mut ran = run(&engine, &built, Start::new().input("name", "a&b")).await?;
    // The run halts if nothing else can move before the timeout is due.
    while ran.status == Status::Halted {
        ran = engine
            .resume(&ran.id, Default::default())
            .await?
            .wait()
            .await?;
    }
    let result = json!([false, "${{ not evaluated }}", "<A&amp;B", "skipped", {"n": 2}, "north"]);
    assert_eq!(ran.result, result, "{ran:?}");
    Ok(())
}

#[tokio::test]
async fn every_kind_of_body() -> Result<(), Error> {
    let child = Workflow::new("child").step("answer", Step::collect(42));
    let list = Step::map(json!([1, 2]))
        .item_name("n")
        .concurrency(2)
        .ordered(true)
        .collect_errors()
        .keep(true)
        .step("double", Step::collect(expr("n * 2")));
    let pages = Step::map_pages(Call::new("test/page"))
        .page_retry(2)
        .batch_size(5)
        .returns(expr("item"));
    let count = Step::recurse()
        .arg("n", 0)
        .returns(json!({"n": expr("args.n + 1")}))
        .until(expr("result.n == 3"))
        .max_iterations(9);
    let group = Step::group()
        .before("test/echo")
        .after("test/echo")
        .returns(1);
    let pick = Step::switch()
        .on(2)
        .case_equals(1, Body::default().returns(1))
        .case_when(
            expr("value > 1"),
            Body::default().step("more", Step::collect("more")),
        )
        .default(Body::default().returns(0));
    let built = Workflow::new("bodies")
        .step("list", list)
        .step("pages", pages)
        .step("count", count)
        .step("group", group)
        .step("pick", pick)
        .step("wrap", Step::around("test/wrap").step("inside", Step::collect("in")))
        .step("compose", Step::compose(child.clone()))
        .step("spawn", Step::spawn(child))
        .returns(expr("[steps.list, steps.pages, steps.count, steps.group, steps.pick, steps.wrap, steps.compose]"));
    let names = built.files().into_iter().map(|(name, _)| name);
    assert_eq!(
        Vec::from_iter(names),
        ["bodies.built.json", "child.built.json"]
    );

    let engine = engine(&Seen::default()).await?;
    assert_eq!(
        run(&engine, &built, Start::new()).await?.result,
        json!([[{"ok": 2}, {"ok": 4}], [5], {"n": 3}, {"result": 1}, "more", "in", 42])
    );
    engine.idle().await;
    assert_eq!(engine.runs(Default::default()).await?.len(), 2);
    Ok(())
}

#[tokio::test]
async fn retries_compensations_and_undos() -> Result<(), Error> {
    let retry = Retry::max(2)
        .on(["busy"])
        .backoff(Backoff::Fixed)
        .delay(Duration::from_millis(1))
        .max_delay(MINUTE)
        .jitter(false);
    let undo = Call::new("test/note")
        .with(json!({"undo": expr("result.n")}))
        .options(json!({"soft": true}));
    let hold = Step::uses("test/echo")
        .arg("n", 1)
        .options(json!({}))
        .timeout(MINUTE)
        .once()
        .may_use("test")
        .undo(undo.timeout(MINUTE))
        .undo_retry(1);
    let pay = Step::uses("test/fail")
        .wait_for("spare")
        .retry(retry)
        .compensate(Call::new("test/note").arg("compensate", expr("error.code")));
    let built = Workflow::new("saga")
        .step("hold", hold)
        .step("stay", Step::uses("test/echo").no_undo())
        .step(
            "spare",
            Step::uses("test/fail").wait_for("hold").recover("spared"),
        )
        .step("pay", pay);
    let seen = Seen::default();
    let engine = engine(&seen).await?;
    let failed = run(&engine, &built, Start::new()).await?;
    assert_eq!(
        (failed.status, &*failed.errors[0].step),
        (Status::Failed, "pay")
    );
    assert!(
        seen.lines()[0].starts_with(r#"[{"compensate":"busy"}"#),
        "{:?}",
        seen.lines()
    );
    assert_eq!(seen.lines()[1..], [r#"[{"undo":1},{"soft":true}]"#]);
    let steps = engine.show(&failed.id).await?.steps;
    let pay = steps.iter().find(|step| step.step == "pay").unwrap();
    assert_eq!(pay.attempts, 3);
    Ok(())
}

#[test]
fn plugins_and_backoffs_are_written_as_a_file_has_them() {
    let written = |built: Workflow| serde_json::from_str::<Value>(&built.files()[0].1).unwrap();
    let shop = Plugin::source("shop.wasm")
        .allow_dirs(["data:ro"])
        .allow_http(["https://pay.example.com"])
        .allow_services(["billing"])
        .allow_secrets(["WORD"]);
    let file = written(
        Workflow::new("w")
            .plugin("shop", shop)
            .plugin("bank", "bank.wasm"),
    );
    let allow = json!({
        "dirs": ["data:ro"], "http": ["https://pay.example.com"],
        "services": ["billing"], "secrets": ["WORD"],
    });
    assert_eq!(file["plugins"]["shop"]["allow"], allow);
    assert_eq!(file["plugins"]["bank"]["source"], "bank.wasm");

    for reuse in [Reuse::default(), Reuse::Run, Reuse::Tenant] {
        let name = match reuse {
            Reuse::Call => "call",
            Reuse::Run => "run",
            Reuse::Tenant => "tenant",
        };
        let file = written(Workflow::new("w").plugin("http", Plugin::built_in().reuse(reuse)));
        assert_eq!(file["plugins"]["http"]["reuse"], name);
    }
    for backoff in [Backoff::Exponential, Backoff::Linear, Backoff::Fixed] {
        let name = match backoff {
            Backoff::Exponential => "exponential",
            Backoff::Linear => "linear",
            Backoff::Fixed => "fixed",
        };
        let step = Step::compose("child.yaml").retry(Retry::max(1).backoff(backoff));
        let file = written(Workflow::new("w").step("a", step));
        assert_eq!(file["steps"]["a"]["retry"]["backoff"], name);
    }
}
