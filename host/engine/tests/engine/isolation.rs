//! One run's trouble is no other run's, and one id is one run.

use backstitch::{Resume, Start, Status};
use futures::future::join_all;

use crate::support::{Calls, SAGA, SAGA_CALLS, run};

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
