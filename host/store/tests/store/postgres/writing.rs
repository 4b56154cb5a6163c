//! Batches, races between nodes, and text that PostgreSQL would not take as it is.

use std::sync::Arc;

use backstitch_core::Json;
use backstitch_machine::{Change, Status};
use backstitch_store::*;
use futures::future::join_all;
use test_postgres::{Database, Proxy};

use super::{connect, eventually};
use crate::fixtures::*;
use crate::tenancy::node_with_acme;

async fn create_many(store: &dyn Store, count: usize) -> Vec<Claim> {
    join_all((0..count).map(|number| create(store, new_run(&number.to_string())))).await
}

#[tokio::test]
async fn writes_share_a_commit_and_one_that_fails_spares_the_rest() {
    let database = Database::shared();
    let store = database.open().await;
    let claims = create_many(&*store, 100).await;
    let write = recording(0, [Json::Null]);
    let outcomes = join_all(claims.iter().map(|claim| store.append(*claim, &write))).await;
    assert!(outcomes.iter().all(Result::is_ok));
    let commits = database.sql("SELECT count(DISTINCT xmin::text) FROM journal WHERE upto = 1");
    assert!(commits.parse::<u32>().unwrap() <= 3, "{commits}");

    let victim = claims[50].run;
    database.sql(&format!("ALTER TABLE effects ADD CHECK (run <> {victim})"));
    let write = Append {
        changes: vec![add_effect(1, "")],
        ..recording(1, [Json::Null])
    };
    let outcomes = join_all(claims.iter().map(|claim| store.append(*claim, &write))).await;
    for (claim, outcome) in claims.iter().zip(outcomes) {
        let length = recorded(&*store, claim.run).await.len();
        assert_eq!(
            (outcome.is_ok(), length),
            if claim.run == victim {
                (false, 1)
            } else {
                (true, 2)
            }
        );
    }
}

#[tokio::test]
async fn each_write_of_a_batch_is_judged_by_itself() {
    let database = Database::shared();
    let store = node_with_acme(&database, None, None).await;
    let claims = create_many(&*store, 6).await;
    let [fresh, stale, repeated, ahead, ending, settling] = claims[..] else {
        panic!("{claims:?}")
    };
    let owed = Append {
        changes: vec![add_effect(1, ""), add_effect(2, "")],
        ..recording(0, ["first".into()])
    };
    for claim in [repeated, settling] {
        store.append(claim, &owed).await.unwrap();
    }
    for claim in [stale, ending] {
        assert_eq!(
            store.take_lock(claim, &claim.run.to_string()).await,
            Ok(true)
        );
    }
    store.claim(stale.run).await.unwrap().unwrap();
    let last = Append {
        records: owed.records.clone(),
        ..releasing(Status::Succeeded)
    };
    let settled = Append {
        changes: vec![Change::RemoveEffect(1)],
        ..recording(1, ["second".into()])
    };
    let writes = [
        (settling, &settled),
        (fresh, &owed),
        (stale, &last),
        (repeated, &owed),
        (ahead, &settled),
        (ending, &last),
    ];
    let outcomes = join_all(writes.map(|(claim, write)| store.append(claim, write))).await;
    assert!(
        matches!(
            outcomes[..],
            [
                Ok(()),
                Ok(()),
                Err(Error::Fenced),
                Ok(()),
                Err(Error::Damaged(_)),
                Ok(())
            ]
        ),
        "{outcomes:?}"
    );
    let each_run = |value| {
        database.sql(&format!(
            "SELECT string_agg(({value})::text, ' ' ORDER BY id) FROM runs"
        ))
    };
    assert_eq!(
        each_run("SELECT max(upto) FROM journal WHERE run = key"),
        "1 0 1 0 1 2"
    );
    assert_eq!(
        each_run("SELECT coalesce(sum(position), 0) FROM effects WHERE run = key"),
        "3 0 3 0 0 2"
    );
    assert_eq!(
        each_run("SELECT count(*) FROM locks WHERE run = runs.key"),
        "0 1 0 0 0 0"
    );
    let newest = "SELECT count(*) FROM journal WHERE xmin::text = (SELECT xmin::text FROM journal WHERE upto = 2)";
    assert_eq!(database.sql(newest), "3", "they were one batch");
    let usage = store.usage("acme").await.unwrap();
    assert_eq!(usage.active_runs, 5);
    assert_eq!(
        usage.stored_bytes.to_string(),
        database.sql("SELECT sum(octet_length(lines)) FROM journal")
    );
}

#[tokio::test]
async fn each_start_of_a_batch_is_judged_by_itself() {
    let database = Database::shared();
    let store = node_with_acme(&database, Some(8), None).await;
    let (earlier, running) = (new_run("c"), reporting(Status::Running));
    let repeated = create(&*store, earlier.clone()).await;
    let taken = create(&*store, new_run("b")).await;
    let foreign = NewRun {
        tenant: "".into(),
        ..new_run("b")
    };
    let finished = Append {
        records: recording(0, ["only".into()]).records,
        ..releasing(Status::Succeeded)
    };
    let starts = [
        (new_run("d"), &finished),
        (earlier, &running),
        (new_run("b"), &finished),
        (new_run("a"), &running),
        (foreign, &running),
    ];
    let created = join_all(starts.iter().map(|(run, first)| store.create(run, first))).await;
    assert_eq!(
        created[1..3],
        [Ok(Created::New(repeated)), Ok(Created::Taken(taken.run))]
    );
    for at in [0, 3, 4] {
        let (Ok(Created::New(claim)), (run, first)) = (&created[at], &starts[at]) else {
            panic!("{created:?}")
        };
        let row = store.run(claim.run).await.unwrap().unwrap();
        assert_eq!((&row.tenant, &row.id), (&run.tenant, &run.id));
        assert_eq!(store.header(row.key).await, Ok(Some(run.header.clone())));
        assert_eq!(store.report(row.key).await, Ok(first.report.clone()));
        assert_eq!(
            store.records(row.key, 0..u64::MAX).await.unwrap().len(),
            first.records.len()
        );
    }
    let together = format!(
        "SELECT count(DISTINCT (xmin::text, cmin::text)) FROM journal WHERE upto = 0 AND run > {}",
        taken.run
    );
    assert_eq!(database.sql(&together), "1", "they were one statement");

    // The quota has room for five of these.
    let more: Vec<_> = (0..6).map(|number| new_run(&number.to_string())).collect();
    let created = join_all(more.iter().map(|run| store.create(run, &running))).await;
    assert!(
        matches!(created[5], Err(Error::OverQuota(_))),
        "{created:?}"
    );
    let usage = store.usage("acme").await.unwrap();
    assert_eq!(usage.active_runs, 8);
    assert_eq!(
        usage.stored_bytes.to_string(),
        database.sql("SELECT sum(octet_length(lines)) FROM journal JOIN runs ON key = run WHERE tenant = 'acme'")
    );
}

#[tokio::test]
async fn writes_that_meet_in_a_batch_are_each_made_once() {
    let database = Database::shared();
    let store = database.open().await;
    create(&*store, new_run("for its pin")).await;
    let first = Append {
        records: recording(0, ["first".into()]).records,
        ..reporting(Status::Running)
    };
    let (run, rival) = (new_run("a"), new_run("a"));
    let created = join_all([&run, &rival, &run].map(|run| store.create(run, &first))).await;
    let Ok(Created::New(claim)) = created[0] else {
        panic!("{created:?}")
    };
    assert_eq!(
        created[1..],
        [Ok(Created::Taken(claim.run)), Ok(Created::New(claim))]
    );

    let (second, halt) = (recording(1, ["second".into()]), releasing(Status::Halted));
    let outcomes = join_all([&second, &halt].map(|write| store.append(claim, write))).await;
    assert_eq!(outcomes, [Ok(()), Ok(())]);
    assert_eq!(
        recorded(&*store, claim.run).await,
        ["first".into(), "second".into()]
    );
    assert_eq!(
        database.sql("SELECT status FROM runs WHERE id = 'a'"),
        "halted"
    );
}

#[tokio::test]
async fn a_store_of_format_1_is_carried_on() {
    let database = Database::shared();
    database.sql("CREATE SCHEMA backstitch; CREATE TABLE store_format AS SELECT 1 AS version");
    database.sql(include_str!(
        "../../../src/postgres/migrations/001_runs.sql"
    ));
    database.sql(include_str!(
        "../../../src/postgres/migrations/001_tenants.sql"
    ));
    database.sql(include_str!(
        "../../../src/postgres/migrations/001_writes.sql"
    ));
    database.sql(
        r#"INSERT INTO pins VALUES ('pin', 'pin');
           SELECT append(run_key, 1, 'halted', 1, '{}', 0, '{1}', ARRAY['[7,{"payload":["sole","old"]}]'],
                         '{}', '{}', '{}', '{}', '{}', '{}', '{}', true, NULL)
           FROM create_run('acme', 'a', false, 'checkout', 'pin', NULL, 'header', 1, 'halted', 1)"#,
    );
    let store = database.open().await;
    let run = store.find("acme", "a").await.unwrap().unwrap().key;
    let claim = store.claim(run).await.unwrap().unwrap();
    store
        .append(claim, &recording(1, ["new".into()]))
        .await
        .unwrap();
    assert_eq!(recorded(&*store, run).await, ["old".into(), "new".into()]);
}

#[tokio::test]
async fn a_write_whose_answer_is_lost_can_be_repeated() {
    let database = Database::shared();
    let proxy = Proxy::to(database.server.port);
    let store = connect(&database.url_at(proxy.port)).await;
    let claim = create(&store, new_run("a")).await;
    let write = recording(0, ["unanswered".into()]);
    proxy.lose_the_answer_to("unanswered");
    assert!(matches!(
        store.append(claim, &write).await,
        Err(Error::Unavailable(_))
    ));
    store.append(claim, &write).await.unwrap();
    assert_eq!(recorded(&store, claim.run).await, ["unanswered".into()]);
}

#[tokio::test]
async fn of_nodes_that_race_exactly_one_wins() {
    let database = Database::shared();
    let stores = join_all((0..4).map(|_| database.open())).await;
    let claims = join_all(
        stores
            .iter()
            .zip(["a", "b", "c", "d"])
            .map(|(store, id)| create(&**store, new_run(id))),
    )
    .await;
    let winners = |outcomes: Vec<bool>| outcomes.into_iter().filter(|has_won| *has_won).count();
    for free in create_many(&*stores[0], 20).await {
        stores[0]
            .append(free, &releasing(Status::Halted))
            .await
            .unwrap();
        let (name, nodes) = (free.run.to_string(), || stores.iter().zip(&claims));
        let locked = join_all(
            nodes().map(async |(store, claim)| store.take_lock(*claim, &name).await.unwrap()),
        );
        let listening = join_all(
            nodes().map(async |(store, claim)| store.listen(*claim, &name).await.unwrap()),
        );
        let claimed = join_all(
            stores
                .iter()
                .map(async |store| store.claim(free.run).await.unwrap().is_some()),
        );
        assert_eq!(
            [locked.await, listening.await, claimed.await].map(winners),
            [1; 3]
        );
    }
}

#[tokio::test]
async fn a_prune_never_takes_the_plugins_of_a_run_that_is_starting() {
    let database = Database::shared();
    let (store, pruner) = (database.open().await, database.open().await);
    let start = async {
        for number in 0..30 {
            let digests = [
                format!("document {number}"),
                format!("plugin {}", number % 2),
            ];
            let pin = Arc::new(Pin {
                document: blob(&digests[0]),
                plugins: vec![blob(&digests[1])],
            });
            let claim = create(
                &*store,
                NewRun {
                    pin,
                    ..new_run(&digests[0])
                },
            )
            .await;
            for digest in &digests {
                assert!(store.blob(digest).await.unwrap().is_some(), "{digest}");
            }
            store
                .append(claim, &releasing(Status::Succeeded))
                .await
                .unwrap();
        }
    };
    let prune = async {
        loop {
            pruner.prune(&"acme".into(), 200).await.unwrap();
        }
    };
    tokio::select! { () = start => {}, () = prune => {} }
}

#[tokio::test]
async fn keys_may_be_long_and_hold_nul() {
    let store = Database::shared().open().await;
    let claim = create(&*store, new_run("a")).await;
    let key: String = std::iter::repeat_with(fastrand::alphanumeric)
        .take(20_000)
        .chain(['\0'])
        .collect();
    assert_eq!(store.take_lock(claim, &key).await, Ok(true));
    assert_eq!(store.listen(claim, &key).await, Ok(true));
    assert_eq!(store.listener("acme", &key).await, Ok(Some(claim.run)));
    assert_eq!(store.find("acme", &key).await, Ok(None));
}

#[tokio::test]
async fn usage_outlives_the_connections_that_counted_it() {
    let database = Database::shared();
    let reader = node_with_acme(&database, None, None).await;
    for id in ["a", "b", "c"] {
        create(&*database.open().await, new_run(id)).await;
    }
    eventually("closed connections to be folded", async || {
        let store = database.open().await;
        let claim = create(&*store, new_run(&fastrand::u64(..).to_string())).await;
        store
            .append(claim, &releasing(Status::Failed))
            .await
            .unwrap();
        database.sql("SELECT count(*) <= 2 FROM usage") == "t"
    })
    .await;
    assert_eq!(reader.usage("acme").await.unwrap().active_runs, 3);
}
