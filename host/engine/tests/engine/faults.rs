//! Runs on a store that falters.

use std::sync::Arc;

use backstitch::{Engine, Error, Resume, Start, Status};
use backstitch_store::{Memory, Sqlite};
use futures::future::join_all;

use crate::faulty::{Fault, Faulty};
use crate::support::{Calls, run, try_run};

const SAGA: &str =
    "steps: {a: {uses: t/do}, b: {uses: t/do, wait_for: a}, end: {flunk: no, wait_for: b}}";
const SAGA_CALLS: &str = "run a, run b, undo b, undo a";
const SAGA_WRITES: usize = 6;

/// Runs `check` on each backend, side by side, with a fault in each of the saga's writes in turn.
async fn with_faults(
    plan: impl Fn(usize, usize) -> Option<Fault> + Copy + Send + 'static,
    check: impl AsyncFn(Engine, Calls, usize),
) {
    let folder = tempfile::tempdir().unwrap();
    let stores = (1..=SAGA_WRITES).flat_map(|first| {
        let sqlite = Sqlite::open(folder.path().join(first.to_string())).unwrap();
        [
            (
                first,
                Faulty::new(Memory::default(), move |write| plan(first, write)),
            ),
            (first, Faulty::new(sqlite, move |write| plan(first, write))),
        ]
    });
    let checks = stores.map(async |(first, store)| {
        let calls = Calls::default();
        check(
            calls
                .engine()
                .open_store(Arc::new(store))
                .build()
                .await
                .unwrap(),
            calls,
            first,
        )
        .await;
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
        let store = Arc::new(Faulty::new(Memory::default(), |_| None));
        run(
            &Calls::default()
                .engine()
                .open_store(store.clone())
                .build()
                .await
                .unwrap(),
            workflow,
            Start::new(),
        )
        .await;
        assert_eq!(store.writes(), writes);
    }
}

#[tokio::test]
async fn a_write_that_fails_once_goes_unnoticed_whether_or_not_it_committed() {
    for fault in [Fault::Fails, Fault::CommitsAndFails] {
        let check = async |engine: Engine, calls: Calls, _| {
            assert_eq!(
                (
                    run(&engine, SAGA, Start::new()).await.status,
                    &*calls.made()
                ),
                (Status::Failed, SAGA_CALLS)
            );
        };
        with_faults(move |first, write| (write == first).then_some(fault), check).await;
    }
}

/// The driver must have started nothing that it could not record, and the next one finishes the run.
async fn stops_and_is_carried_on(engine: Engine, calls: Calls, first: usize) {
    let stopped = try_run(&engine, SAGA, Start::new().id("one")).await;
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

    assert_eq!(
        run(&engine, SAGA, Start::new().id("one")).await.status,
        Status::Failed
    );
    let made = calls.made();
    let mut made: Vec<_> = made.split(", ").collect();
    made.dedup();
    assert_eq!(made.join(", "), SAGA_CALLS);
}

#[tokio::test]
async fn an_outage_stops_the_run_and_loses_nothing() {
    const TRIES: usize = 5;
    for fault in [Fault::Fails, Fault::CommitsAndFails] {
        with_faults(
            move |first, write| (first..first + TRIES).contains(&write).then_some(fault),
            stops_and_is_carried_on,
        )
        .await;
    }
}

#[tokio::test]
async fn a_stale_owner_starts_no_further_call() {
    let check = async |engine, calls, first| {
        // A run has no owner before its first write.
        if first > 1 {
            stops_and_is_carried_on(engine, calls, first).await;
        }
    };
    with_faults(
        |first, write| (write == first).then_some(Fault::Stale),
        check,
    )
    .await;
}

/// Pitfall: one bad saga put the service in a restart loop.
#[tokio::test]
async fn a_damaged_run_is_set_aside() {
    let folder = tempfile::tempdir().unwrap();
    let engine = Calls::default()
        .engine()
        .store(folder.path().join("store"))
        .build()
        .await
        .unwrap();
    for id in ["bad", "good"] {
        run(
            &engine,
            "steps: {ask: {interrupt: {}}}",
            Start::new().id(id),
        )
        .await;
    }
    let sqlite = rusqlite::Connection::open(folder.path().join("store")).unwrap();
    assert_eq!(
        sqlite
            .execute("UPDATE journal SET lines = 'rot' WHERE upto > 0 AND run = (SELECT key FROM runs WHERE id = 'bad')", [])
            .unwrap(),
        1
    );

    let refusal = engine
        .resume("bad", Resume::new().payload(1))
        .await
        .unwrap_err()
        .to_string();
    assert!(refusal.contains("bad is damaged"), "{refusal}");
    assert_eq!(
        engine
            .resume("good", Resume::new().payload(1))
            .await
            .unwrap()
            .wait()
            .await
            .unwrap()
            .result,
        1
    );
    assert_eq!(engine.runs(Default::default()).await.unwrap().len(), 2);
}

/// Pitfall: one id ran twice at once.
#[tokio::test(flavor = "multi_thread")]
async fn one_id_is_one_run_across_engines() {
    let (folder, calls) = (tempfile::tempdir().unwrap(), Calls::default());
    let engines =
        join_all([(); 2].map(|()| calls.engine().store(folder.path().join("store")).build())).await;
    let rivals = engines.iter().cycle().take(16).map(|engine| {
        let engine = engine.clone().unwrap();
        tokio::spawn(async move { run(&engine, SAGA, Start::new().id("one")).await })
    });
    assert!(
        join_all(rivals)
            .await
            .into_iter()
            .all(|run| run.unwrap().status == Status::Failed)
    );
    assert_eq!(calls.made(), SAGA_CALLS);
}
