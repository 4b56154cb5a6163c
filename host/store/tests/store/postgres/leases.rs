//! Who has a run when connections fail.

use std::time::Duration;

use backstitch_machine::{Event, Status};
use backstitch_store::*;
use futures::FutureExt;
use test_postgres::{Database, Proxy};

use super::{connect, eventually};
use crate::fixtures::*;

/// A node whose connections can be cut, and another.
async fn two_nodes(lease: &str) -> (Database, Proxy, Postgres, Postgres) {
    let database = Database::shared();
    let proxy = Proxy::to(database.server.port);
    let proxied = connect(&format!("{}&lease={lease}", database.url_at(proxy.port))).await;
    let direct = connect(&database.url()).await;
    (database, proxy, proxied, direct)
}

#[tokio::test]
async fn a_node_that_is_cut_off_lets_go_before_another_takes_over() {
    let (_database, proxy, old, new) = two_nodes("3s").await;
    let stale = create(&old, new_run("a")).await;
    assert!(old.lost(stale).now_or_never().is_none());
    proxy.cut();
    eventually("the run to be taken", async || {
        new.claim(stale.run).await.unwrap().is_some()
    })
    .await;
    assert!(old.lost(stale).now_or_never().is_some());

    proxy.mend();
    let write = recording(0, ["old".into()]);
    eventually("the write to be fenced", async || {
        old.append(stale, &write).await == Err(Error::Fenced)
    })
    .await;
    assert_eq!(recorded(&new, stale.run).await, []);
    let fresh = create(&old, new_run("b")).await;
    assert!(old.lost(fresh).now_or_never().is_none());
    assert!(old.lost(stale).now_or_never().is_some());
}

#[tokio::test]
async fn a_lease_is_renewed_across_a_blip() {
    let (database, proxy, store, other) = two_nodes("10s").await;
    let claim = create(&store, new_run("a")).await;
    let expiry = || database.sql("SELECT expires FROM owners JOIN runs ON owner = owners.key");
    proxy.cut();
    let before = expiry();
    proxy.mend();
    eventually("a renewal", async || expiry() > before).await;
    assert!(store.lost(claim).now_or_never().is_none());
    assert_eq!(other.claim(claim.run).await, Ok(None));
}

#[tokio::test]
async fn the_databases_clock_decides_and_a_lease_that_was_taken_is_not_renewed() {
    let (database, _proxy, old, new) = two_nodes("10s").await;
    let (taken, other) = (
        create(&old, new_run("a")).await,
        create(&old, new_run("b")).await,
    );
    eventually("the run to be taken", async || {
        database.sql("UPDATE owners SET expires = now() - interval '1 second' WHERE key IN (SELECT owner FROM runs)");
        new.claim(taken.run).await.unwrap().is_some()
    })
    .await;
    old.lost(other).await;
    assert_eq!(new.due(0, 10).await, Ok(vec![other.run]));
}

#[tokio::test]
async fn a_blip_strands_no_run_with_a_live_node() {
    let (_database, proxy, store, other) = two_nodes("5s").await;
    let (kept, unreleased) = (
        create(&store, new_run("a")).await,
        create(&store, new_run("b")).await,
    );
    proxy.lose_the_answer_to("unanswered");
    let unanswered = store
        .create(&new_run("unanswered"), &reporting(Status::Running))
        .await;
    assert!(
        matches!(unanswered, Err(Error::Unavailable(_))),
        "{unanswered:?}"
    );
    eventually("the run to be stored", async || {
        other.find("acme", "unanswered").await.unwrap().is_some()
    })
    .await;
    proxy.cut();
    assert!(
        store
            .append(unreleased, &releasing(Status::Running))
            .await
            .is_err()
    );
    proxy.mend();

    eventually("both to be due", async || {
        other.due(0, 10).await.unwrap().len() == 2
    })
    .await;
    assert_eq!(other.claim(kept.run).await, Ok(None));
}

#[tokio::test]
async fn news_is_announced_and_a_lost_notification_only_delays() {
    let (_database, proxy, owner, sender) = two_nodes("10s").await;
    let (mine, theirs) = (
        create(&owner, new_run("a")).await,
        create(&sender, new_run("b")).await,
    );
    let heard = |news| {
        tokio::time::timeout(
            Duration::from_secs(60),
            owner.news(news, Duration::from_secs(3600)),
        )
    };
    sender.send_signal(mine.run, &Event::Halt).await.unwrap();
    heard(News::Signals).await.unwrap();
    let handed_over = Append {
        release: Some(Release { due: Some(0) }),
        ..Append::default()
    };
    sender.append(theirs, &handed_over).await.unwrap();
    heard(News::Work).await.unwrap();

    proxy.cut();
    sender.send_signal(mine.run, &Event::Tick).await.unwrap();
    proxy.mend();
    owner.news(News::Signals, Duration::ZERO).await;
    assert_eq!(owner.signals().await.unwrap().len(), 2);
}

#[tokio::test]
async fn a_claim_waits_out_the_lease_of_an_owner_whose_connection_has_closed() {
    let (database, proxy, old, new) = two_nodes("3s").await;
    let run = create(&old, new_run("a")).await.run;
    proxy.cut();
    let sessions = "SELECT count(*) FROM owners JOIN pg_stat_activity ON pid = connection";
    eventually("the server notices", async || database.sql(sessions) == "1").await;
    assert_eq!(new.claim(run).await, Ok(Some(Claim { run, epoch: 2 })));
}
