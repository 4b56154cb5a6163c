//! The move from SQLite.

use backstitch_machine::{Event, Fetch, Status};
use backstitch_store::*;
use test_postgres::Database;

use super::connect;
use crate::fixtures::*;
use crate::segments::segment;
use crate::sqlite::File;
use crate::tenancy::{Shared, deploy, node_with_acme, token};

const NOTE: NoteKey<'_> = NoteKey {
    step: "step",
    name: "na\0me",
};

/// A store with a row in every table, and its run that waits.
async fn populated_store() -> (File, RunKey) {
    let file = File::new().await;
    let store = node_with_acme(&file, Some(5), None).await;
    store.add_token(&token("a", "acme")).await.unwrap();
    deploy(&*store, "one").await.unwrap();
    let claim = create(&*store, new_run("waiting")).await;
    store.listen(claim, "order-17").await.unwrap();
    store.take_lock(claim, "account").await.unwrap();
    store.save_note(claim, NOTE, vec![0, 255]).await.unwrap();
    store.send_signal(claim.run, &Event::Tick).await.unwrap();
    let last = Append {
        records: recording(0, ["é".into(), true.into()]).records,
        changes: vec![add_effect(1, "4/")],
        release: Some(Release { due: Some(500) }),
        ..reporting(Status::Halted)
    };
    store.append(claim, &last).await.unwrap();
    store
        .save_segment(claim.run, &segment(0..2, 1, &[7]))
        .await
        .unwrap();
    let crashed = create(&*store, new_run("crashed")).await;
    let step = recording(0, ["uncounted".into()]);
    store.append(crashed, &step).await.unwrap();
    (file, claim.run)
}

/// All that can be read, as text.
async fn contents(store: &dyn Tenancy, run: RunKey) -> String {
    let filter = Filter {
        tenant: "acme".into(),
        limit: 10,
        ..Filter::default()
    };
    let fetch = Fetch {
        zones: "".into(),
        positions: 0..9,
    };
    format!(
        "{:#?}",
        (
            (
                store.list(&filter).await,
                store.header(run).await,
                store.report(run).await
            ),
            (
                recorded(store, run).await,
                store.effects(run, &fetch).await,
                store.note(run, NOTE).await
            ),
            (
                store.listener("acme", "order-17").await,
                store.due(500, 10).await,
                store.blob("plugin").await
            ),
            (
                store.token("hash of a").await,
                store.usage("acme").await,
                store.versions("acme", "checkout").await
            ),
            store.due_schedules(100).await,
            store.snapshot(run, Seek::Latest).await,
            store.segments_with(run, 7).await,
        )
    )
}

#[tokio::test]
async fn everything_moves_and_runs_carry_on_only_in_the_new_store() {
    let ((file, run), database) = (populated_store().await, Database::shared());
    let (old, new) = (file.node().await, connect(&database.url()).await);
    assert_eq!(
        new.import(file.path()).await,
        Ok(Imported {
            runs: 2,
            tenants: 1
        })
    );
    assert_eq!(contents(&new, run).await, contents(&*old, run).await);
    let source = rusqlite::Connection::open(file.path()).unwrap();
    let mut tables = source
        .prepare("SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%'")
        .unwrap();
    for table in tables.query_map([], |row| row.get::<_, String>(0)).unwrap() {
        let count = format!("SELECT count(*) FROM {}", table.unwrap());
        let rows: i64 = source.query_row(&count, [], |row| row.get(0)).unwrap();
        assert!(
            rows > 0 && database.sql(&count) == rows.to_string(),
            "{count}"
        );
    }

    let claim = new.claim(run).await.unwrap().unwrap();
    new.append(claim, &recording(2, [false.into()]))
        .await
        .unwrap();
    assert_eq!(new.signals().await.unwrap().len(), 1);
    new.send_signal(run, &Event::Halt).await.unwrap();
    let later = create(&new, new_run("later")).await;
    assert_eq!(new.take_lock(later, "account").await, Ok(false));
    assert_eq!(new.take_lock(claim, "account").await, Ok(true));

    let refusal = old.claim(run).await.unwrap_err().to_string();
    assert!(refusal.contains("has moved to postgres://"), "{refusal}");
    let again = connect(&Database::shared().url())
        .await
        .import(file.path())
        .await;
    assert!(
        again
            .unwrap_err()
            .to_string()
            .contains("has been moved already")
    );
}

#[tokio::test]
async fn a_move_that_is_refused_or_fails_changes_neither_store() {
    let ((file, run), database) = (populated_store().await, Database::shared());
    let (old, new) = (file.node().await, connect(&database.url()).await);
    let refusal = async |path| new.import(path).await.unwrap_err().to_string();
    assert!(
        refusal(file.path().with_extension("absent"))
            .await
            .contains("there is no store at")
    );

    database.sql("ALTER TABLE schedules ADD CONSTRAINT trip CHECK (false)");
    assert!(refusal(file.path()).await.contains("trip"));
    assert_eq!(database.sql("SELECT count(*) FROM runs"), "0");

    create(&new, new_run("native")).await;
    assert!(refusal(file.path()).await.contains("is not empty"));

    assert!(old.claim(run).await.unwrap().is_some());
    assert!(
        refusal(file.path())
            .await
            .contains("a live process is driving")
    );
}
