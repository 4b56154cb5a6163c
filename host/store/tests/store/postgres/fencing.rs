//! Writes that overlap in the server. A session of the test's own stands for the other node, and
//! keeps its transaction open until the store's statement is waiting for it.

use backstitch_core::Json;
use backstitch_machine::Status;
use backstitch_store::*;
use test_postgres::Database;
use tokio_postgres::{Client, NoTls};

use super::{connect, eventually};
use crate::fixtures::*;
use crate::tenancy::node_with_acme;

/// A session that has run `sql` and not committed it.
async fn uncommitted(database: &Database, sql: &str) -> Client {
    let (client, connection) = tokio_postgres::connect(&database.url(), NoTls)
        .await
        .unwrap();
    tokio::spawn(connection);
    let sql = format!("SET search_path = backstitch; BEGIN; {sql}");
    client.batch_execute(&sql).await.unwrap();
    client
}

async fn until_blocked(database: &Database) {
    let sql = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    eventually("a statement to wait", async || database.sql(sql) == "1").await;
}

async fn commit_when_awaited(database: &Database, session: Client) {
    until_blocked(database).await;
    session.batch_execute("COMMIT").await.unwrap();
}

#[tokio::test]
async fn a_write_that_began_before_a_claim_committed_is_fenced() {
    let database = Database::shared();
    let store = connect(&database.url()).await;
    let note = NoteKey {
        step: "step",
        name: "name",
    };
    for kind in ["step", "end", "note", "listen"] {
        let claim = create(&store, new_run(kind)).await;
        let take = format!("UPDATE runs SET epoch = 2 WHERE key = {}", claim.run);
        let rival = uncommitted(&database, &take).await;
        let write = async {
            match kind {
                "step" => store.append(claim, &recording(0, [Json::Null])).await,
                "end" => store.append(claim, &releasing(Status::Succeeded)).await,
                "note" => store.save_note(claim, note, vec![1]).await.map(drop),
                _ => store.listen(claim, "id").await.map(drop),
            }
        };
        let (outcome, ()) = tokio::join!(write, commit_when_awaited(&database, rival));
        assert_eq!(outcome, Err(Error::Fenced), "{kind}");
    }
    let written = "SELECT (SELECT count(*) FROM journal WHERE upto > 0) + (SELECT count(*) FROM notes)
                        + (SELECT count(*) FROM listeners) + (SELECT count(*) FROM runs WHERE status <> 'running')";
    assert_eq!(database.sql(written), "0");
}

#[tokio::test]
async fn a_run_cannot_be_claimed_between_an_appends_fence_and_its_commit() {
    let database = Database::shared();
    let (old, new) = (
        connect(&database.url()).await,
        connect(&database.url()).await,
    );
    let claim = create(&old, new_run("a")).await;
    // A released run is free to claim, so only the append's lock is in the way.
    old.append(claim, &releasing(Status::Halted)).await.unwrap();
    let same_row = format!("INSERT INTO journal VALUES ({}, 1, '')", claim.run);
    let obstacle = uncommitted(&database, &same_row).await;
    let claim_meanwhile = async {
        until_blocked(&database).await;
        let taken = new.claim(claim.run).await;
        obstacle.batch_execute("ROLLBACK").await.unwrap();
        taken
    };
    let step = recording(0, ["old".into()]);
    let outcomes = tokio::join!(old.append(claim, &step), claim_meanwhile);
    assert_eq!(outcomes, (Ok(()), Ok(None)));
    assert!(new.claim(claim.run).await.unwrap().is_some());
    assert_eq!(recorded(&new, claim.run).await, ["old".into()]);
}

#[tokio::test]
async fn a_new_owner_reads_every_record_that_the_old_one_will_ever_write() {
    let database = Database::shared();
    let (old, new) = (
        connect(&database.url()).await,
        connect(&database.url()).await,
    );
    for round in 0..20 {
        let stale = create(&old, new_run(&round.to_string())).await;
        old.append(stale, &releasing(Status::Halted)).await.unwrap();
        let write = async {
            let mut length = 0;
            loop {
                match old.append(stale, &recording(length, [Json::Null])).await {
                    Ok(()) => length += 1,
                    Err(error) => return (length as usize, error),
                }
            }
        };
        let take_over = async {
            while recorded(&new, stale.run).await.len() < round % 4 {}
            while new.claim(stale.run).await.unwrap().is_none() {}
            recorded(&new, stale.run).await.len()
        };
        let (written, seen) = tokio::join!(write, take_over);
        assert_eq!(written, (seen, Error::Fenced));
    }
}

#[tokio::test]
async fn a_retry_that_overlaps_its_first_try_writes_nothing() {
    let database = Database::shared();
    let store = node_with_acme(&database, None, None).await;
    let claim = create(&*store, new_run("a")).await;
    let before = store.usage("acme").await;
    let first_try = format!(
        r#"SELECT FROM runs FOR NO KEY UPDATE; INSERT INTO journal VALUES ({}, 1, '[7,{{"payload":["sole","once"]}}]')"#,
        claim.run
    );
    let first_try = uncommitted(&database, &first_try).await;
    let step = recording(0, ["once".into()]);
    let (outcome, ()) = tokio::join!(
        store.append(claim, &step),
        commit_when_awaited(&database, first_try)
    );
    assert_eq!(outcome, Ok(()));
    assert_eq!(recorded(&*store, claim.run).await, ["once".into()]);
    assert_eq!(store.usage("acme").await, before);
}

#[tokio::test]
async fn a_child_that_finishes_during_a_loan_keeps_no_lock() {
    let database = Database::shared();
    let store = connect(&database.url()).await;
    let parent = create(&store, new_run("parent")).await;
    assert_eq!(store.take_lock(parent, "key").await, Ok(true));
    let holders = || database.sql("SELECT count(*) FROM locks");

    let child = create(&store, new_run("first")).await;
    let lending = format!(
        "SELECT FROM runs FOR SHARE; INSERT INTO locks SELECT tenant, key, 1, {} FROM locks",
        child.run
    );
    let lending = uncommitted(&database, &lending).await;
    let end = releasing(Status::Undone);
    let (ended, ()) = tokio::join!(
        store.append(child, &end),
        commit_when_awaited(&database, lending)
    );
    assert_eq!((ended, &*holders()), (Ok(()), "1"));

    let child = create(&store, new_run("second")).await;
    let ending = "UPDATE runs SET status = 'undone' WHERE id = 'second'";
    let ending = uncommitted(&database, ending).await;
    let (lent, ()) = tokio::join!(
        store.lend_locks(parent, child.run),
        commit_when_awaited(&database, ending)
    );
    assert_eq!((lent, &*holders()), (Ok(()), "1"));
}

/// The holder frees its id by the row's `ctid`, which an update would change under it.
#[tokio::test]
async fn a_refused_listen_leaves_the_holder_s_row_alone() {
    let database = Database::shared();
    let store = connect(&database.url()).await;
    let holder = create(&store, new_run("holder")).await;
    let rival = create(&store, new_run("rival")).await;
    assert_eq!(store.listen(holder, "id").await, Ok(true));
    let before = database.sql("SELECT ctid FROM listeners");
    assert_eq!(store.listen(rival, "id").await, Ok(false));
    assert_eq!(database.sql("SELECT ctid FROM listeners"), before);
}

#[tokio::test]
async fn a_retry_that_overlaps_its_first_try_gets_the_same_answer() {
    let database = Database::shared();
    let store = connect(&database.url()).await;
    let claim = create(&store, new_run("a")).await;
    let first_try =
        |table, rest| format!("INSERT INTO {table} SELECT tenant, sha256('key'), {rest} FROM runs");

    let first = uncommitted(&database, &first_try("listeners", "key")).await;
    let retry = store.listen(claim, "key");
    assert_eq!(
        tokio::join!(retry, commit_when_awaited(&database, first)).0,
        Ok(true)
    );

    let first = uncommitted(&database, &first_try("locks", "0, key")).await;
    let retry = store.take_lock(claim, "key");
    assert_eq!(
        tokio::join!(retry, commit_when_awaited(&database, first)).0,
        Ok(true)
    );
}
