//! Steps written in Rust.

use std::time::Duration;

use backstitch::native::{Call, Compensation, Outcome, Step};
use backstitch::{Error, Failure, Grants, Level, Start, Status};
use serde_json::{Value, json};

use crate::support::{Seen, builder, run, sendable};

#[tokio::test]
async fn a_step_gets_its_call_and_keeps_notes_between_attempts() -> Result<(), Error> {
    async fn describe(call: Call) -> Result<Value, Failure> {
        let attempt: u32 = call.attempt;
        if attempt == 1 {
            let () = sendable(call.save("key", &*call.idempotency_key)).await?;
            return Err(Failure::new("busy", "not yet").retry());
        }
        if attempt == 2 {
            return Err(Failure::new("busy", "soon").retry_after(Duration::from_millis(1)));
        }
        call.log(Level::Warn, "at last");
        let saved: Option<Vec<u8>> = sendable(call.load("key")).await;
        let [key, id, path]: [&String; 3] = [&call.idempotency_key, &call.run_id, &call.path];
        let values: [&Value; 3] = [&call.args, &call.options, &call.context];
        let has_the_same_key = saved.as_deref() == Some(key.as_bytes());
        let has_the_secret = call.secret("WORD") == Some("open sesame");
        let count = call.arg::<u8>("count")?;
        Ok(json!([
            attempt,
            id,
            path,
            values,
            count,
            has_the_same_key,
            has_the_secret
        ]))
    }
    let builder = builder().step("test/describe", Step::new(describe));
    let engine = builder.secret("WORD", "open sesame").build().await?;
    let text = "steps: {a: {uses: test/describe, with: {count: 2}, options: {fast: true}}}";
    let start = Start::new().id("one").grants(Grants::new().secret("WORD")?);
    assert_eq!(
        run(&engine, text, start).await?.result,
        json!([3, "one", "a", [{"count": 2}, {"fast": true}, {}], 2, true, true])
    );
    let logs = &engine.show("one").await?.steps[0].logs;
    assert!(logs.iter().any(|log| log.message == "at last"));
    Ok(())
}

#[tokio::test]
async fn a_failure_is_compensated_and_what_came_before_is_undone() -> Result<(), Error> {
    let seen = Seen::default();
    let (undone, compensated) = (seen.clone(), seen.clone());
    let hold = Step::new(async |_| Ok(json!(17))).undo(move |_: Call, result: Value| {
        undone.add(format!("undo {result}"));
        async { Ok(()) }
    });
    let pay = Step::new(async |_| Err::<Value, _>(Failure::new("declined", "no").details(402)))
        .compensate(move |call: Call, reason: Failure| {
            compensated.add(format!("compensate {}", reason.details));
            async move {
                Ok(match call.arg::<Option<Value>>("instead")? {
                    Some(result) => Compensation::Recovered(result),
                    None => Compensation::Done,
                })
            }
        });
    let engine = builder()
        .step("shop/hold", hold)
        .step("shop/pay", pay)
        .build()
        .await?;

    let text = "steps: {hold: {uses: shop/hold}, pay: {uses: shop/pay, wait_for: hold}}";
    assert_eq!(
        run(&engine, text, Start::new()).await?.status,
        Status::Failed
    );
    assert_eq!(seen.lines(), ["compensate 402", "undo 17"]);
    let text = "steps: {pay: {uses: shop/pay, with: {instead: cash}}}";
    assert_eq!(run(&engine, text, Start::new()).await?.result, "cash");
    Ok(())
}

#[tokio::test]
async fn a_step_can_halt_add_steps_and_wrap_a_body() -> Result<(), Error> {
    let expand = Step::new(async |_| {
        let (value, steps) = (json!(1), json!({"added": {"uses": "test/halt"}}));
        Ok(Outcome::Expand { value, steps })
    });
    let wrap = Step::new(async |call: Call| {
        let result: Value = sendable(call.run_body(json!({"n": 2}))).await?;
        Ok(Outcome::Done(json!([result])))
    });
    let engine = builder()
        .step("test/expand", expand)
        .step(
            "test/halt",
            Step::new(async |_| Ok(Outcome::Halt(Value::Null))),
        )
        .step("test/wrap", wrap)
        .build()
        .await?;

    let text = "steps: {a: {uses: test/expand}}";
    let halted = run(&engine, text, Start::new()).await?;
    assert_eq!(halted.status, Status::Halted);
    let steps = engine.show(&halted.id).await?.steps;
    let added = steps.iter().find(|step| step.step == "added").unwrap();
    assert_eq!(added.last_event, backstitch::EventKind::RunHalt);

    let text = "steps: {a: {around: {uses: test/wrap, steps: {b: {collect: '${{ args.n }}'}}}}}";
    assert_eq!(run(&engine, text, Start::new()).await?.result, json!([2]));
    assert_eq!(Outcome::from(json!(1)), Outcome::Done(json!(1)));
    Ok(())
}
