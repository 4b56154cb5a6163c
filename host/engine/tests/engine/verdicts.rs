//! What an embedder is told of a run's effects.

use std::sync::Arc;

use backstitch::native::Step;
use backstitch::{Failure, Pool, Start, Status, Why};
use serde_json::{Value, json};
use tokio::sync::Notify;

use crate::support::{Calls, run};

#[tokio::test]
async fn a_run_lists_what_is_outstanding_and_what_is_left() {
    let quiet = || Step::new(async |_| Ok(Value::Null));
    let lost = Step::new(async |_| {
        Err::<Value, _>(Failure::new("lost", "no answer").details(json!({"in_doubt": true})))
    });
    let engine = (Calls::default().engine())
        .step("t/mail", quiet())
        .step("t/look", quiet().read_only())
        .step("t/charge", lost.undo(async |_, _: Value| Ok(())));
    let workflow = "
steps:
  mail: {uses: t/mail}
  look: {uses: t/look}
  charge: {uses: t/charge, wait_for: [mail, look]}";
    let run = run(&engine.build().await.unwrap(), workflow, Start::new()).await;
    assert_eq!(run.status, Status::Stuck);
    let lists = [&run.outstanding, &run.left];
    let lists = lists.map(|list| Vec::from_iter(list.iter().map(|it| (&*it.step, it.why))));
    assert_eq!(lists, [[("charge", Why::InDoubt)], [("mail", Why::NoUndo)]]);
    assert_eq!((run.outstanding_count, run.left_count), (1, 1));
}

#[tokio::test]
async fn a_call_that_waits_for_its_pool_is_not_started_by_a_rollback() {
    let (calls, pool) = (Calls::default(), Pool::new(1));
    let (entered, released) = (Arc::new(Notify::new()), Arc::new(Notify::new()));
    let (enter, release) = (entered.clone(), released.clone());
    let hog = Step::new(move |_| {
        enter.notify_one();
        let release = release.clone();
        async move {
            release.notified().await;
            Ok(Value::Null)
        }
    });
    let engine = calls.engine().step("t/hog", hog).build().await.unwrap();
    let hogging = run(
        &engine,
        "steps: {a: {uses: t/hog}}",
        Start::new().pool(&pool),
    );
    let failing = async {
        entered.notified().await;
        let workflow = "
steps:
  queued: {uses: t/do, once: true}
  nap: {sleep: 10ms}
  end: {flunk: no, wait_for: nap}";
        let run = run(&engine, workflow, Start::new().pool(&pool)).await;
        released.notify_one();
        run
    };
    let (_, failed) = tokio::join!(hogging, failing);
    assert_eq!((failed.status, failed.errors.len()), (Status::Failed, 1));
    assert_eq!(calls.made(), "");
}
