//! Runs on a store whose writes fail. The facade cannot be given such a store, so these use the runtime.

use std::sync::Arc;

use backstitch_runtime::{Error, Run, Runtime, Settings, SharedRuntime, Start, Status};
use backstitch_store::{Memory, Sqlite};
use futures::future::join_all;

use crate::faulty::{FaultyStore, WriteFault};
use crate::support::{Calls, SAGA, SAGA_CALLS};

const SAGA_WRITES: usize = 6;

fn runtime(calls: &Calls, store: Arc<FaultyStore>) -> Runtime {
    let mut settings = Settings::default();
    settings.sandbox.cache_dir = None;
    settings.add_step("t/do", calls.step());
    SharedRuntime::new(store, settings).unwrap().into_local()
}

/// Starts the run `one`, or attaches to it, and waits for it.
async fn run(runtime: &Runtime, workflow: &str) -> Result<Run, Error> {
    let workflow = runtime.loader().load_text("main.yaml", workflow).await?;
    let start = Start {
        id: Some("one".into()),
        ..Start::default()
    };
    runtime.start(&workflow, start).await?.wait().await
}

/// Runs `check` on each backend, side by side, with a fault in each of the saga's writes in turn.
async fn with_faults(
    plan: impl Fn(usize, usize) -> Option<WriteFault> + Copy + Send + 'static,
    check: impl AsyncFn(Runtime, Calls, usize),
) {
    let folder = tempfile::tempdir().unwrap();
    let stores = (1..=SAGA_WRITES).flat_map(|first| {
        let sqlite = Sqlite::open(folder.path().join(first.to_string())).unwrap();
        [
            (
                first,
                FaultyStore::new(Memory::default(), move |write| plan(first, write)),
            ),
            (
                first,
                FaultyStore::new(sqlite, move |write| plan(first, write)),
            ),
        ]
    });
    let checks = stores.map(async |(first, store)| {
        let calls = Calls::default();
        check(runtime(&calls, Arc::new(store)), calls, first).await;
    });
    join_all(checks).await;
}

#[tokio::test]
async fn a_step_costs_one_write() {
    for (workflow, writes) in [
        (SAGA, SAGA_WRITES),
        (
            "steps: {a: {uses: t/do}, b: {uses: t/do, wait_for: a}, c: {uses: t/do, wait_for: b}}",
            4,
        ),
    ] {
        let store = Arc::new(FaultyStore::new(Memory::default(), |_| None));
        run(&runtime(&Calls::default(), store.clone()), workflow)
            .await
            .unwrap();
        assert_eq!(store.writes(), writes);
    }
}

#[tokio::test]
async fn a_write_that_fails_once_goes_unnoticed_whether_or_not_it_committed() {
    for fault in [WriteFault::Fails, WriteFault::CommitsAndFails] {
        let check = async |runtime: Runtime, calls: Calls, _| {
            assert_eq!(
                (run(&runtime, SAGA).await.unwrap().status, &*calls.made()),
                (Status::Failed, SAGA_CALLS)
            );
        };
        with_faults(move |first, write| (write == first).then_some(fault), check).await;
    }
}

/// The driver must have started nothing that it could not record, and the next one finishes the run.
async fn stops_and_is_carried_on(runtime: Runtime, calls: Calls, first: usize) {
    let stopped = run(&runtime, SAGA).await;
    assert!(matches!(stopped, Err(Error::Unavailable(_))), "{stopped:?}");
    let made = [
        "",
        "run a",
        "run a, run b",
        "run a, run b",
        "run a, run b, undo b",
        SAGA_CALLS,
    ];
    assert_eq!(calls.made(), made[first - 1]);

    assert_eq!(run(&runtime, SAGA).await.unwrap().status, Status::Failed);
    let made = calls.made();
    let mut made: Vec<_> = made.split(", ").collect();
    made.dedup();
    assert_eq!(made.join(", "), SAGA_CALLS);
}

#[tokio::test]
async fn an_outage_stops_the_run_and_loses_nothing() {
    const TRIES: usize = 5;
    for fault in [WriteFault::Fails, WriteFault::CommitsAndFails] {
        with_faults(
            move |first, write| (first..first + TRIES).contains(&write).then_some(fault),
            stops_and_is_carried_on,
        )
        .await;
    }
}

#[tokio::test]
async fn a_stale_owner_starts_no_further_call() {
    let check = async |runtime, calls, first| {
        // A run has no owner before its first write.
        if first > 1 {
            stops_and_is_carried_on(runtime, calls, first).await;
        }
    };
    with_faults(
        |first, write| (write == first).then_some(WriteFault::Stale),
        check,
    )
    .await;
}
