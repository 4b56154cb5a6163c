//! What every backend that a server can use must do.

use std::sync::Arc;

use backstitch_core::Json;
use backstitch_machine::Status;
use backstitch_store::*;
use futures::future::join_all;

use crate::fixtures::*;
pub use crate::segments::snapshots_count_as_stored_bytes_and_are_never_refused;

/// A place that the nodes of a server can share.
pub trait Shared: Backend {
    async fn node(&self) -> Box<dyn Tenancy>;
}

fn tenant(name: &str) -> Tenant {
    Tenant {
        name: name.into(),
        settings: "{}".into(),
        ceilings: Ceilings::default(),
        created: 5,
    }
}

pub async fn node_with_acme(
    backend: &impl Shared,
    active_runs: Option<u64>,
    stored_bytes: Option<u64>,
) -> Box<dyn Tenancy> {
    let ceilings = Ceilings {
        active_runs,
        stored_bytes,
    };
    let store = backend.node().await;
    assert!(
        store
            .add_tenant(&Tenant {
                ceilings,
                ..tenant("acme")
            })
            .await
            .unwrap()
    );
    store
}

pub fn token(id: &str, tenant: &str) -> Token {
    Token {
        id: id.into(),
        hash: format!("hash of {id}").into(),
        tenant: tenant.into(),
        label: "ci".into(),
        is_read_only: true,
        created: 6,
    }
}

fn pin(document: &str) -> Arc<Pin> {
    Arc::new(Pin {
        document: blob(document),
        plugins: vec![blob("plugin")],
    })
}

pub async fn deploy(store: &dyn Tenancy, document: &str) -> Result<u64> {
    let version = store.deploy("acme", "checkout", &pin(document), 7).await?;
    Ok(version.unwrap().number)
}

async fn version_numbers(store: &dyn Tenancy) -> Vec<u64> {
    let versions = store.versions("acme", "checkout").await.unwrap();
    versions.iter().map(|version| version.number).collect()
}

pub async fn a_tenant_is_added_once_and_changed_only_from_what_was_read(backend: &impl Shared) {
    let (store, other) = (
        node_with_acme(backend, None, None).await,
        backend.node().await,
    );
    assert!(!other.add_tenant(&tenant("acme")).await.unwrap());
    assert!(other.add_tenant(&tenant("able")).await.unwrap());
    let changed = Tenant {
        settings: "new".into(),
        ceilings: Ceilings {
            active_runs: Some(1),
            stored_bytes: Some(1 << 40),
        },
        ..tenant("acme")
    };
    assert!(store.change_tenant(&changed, "{}").await.unwrap());
    assert!(!other.change_tenant(&tenant("acme"), "{}").await.unwrap());
    assert_eq!(other.tenant("acme").await.unwrap().as_ref(), Some(&changed));
    assert_eq!(other.tenant("nobody").await.unwrap(), None);
    assert_eq!(other.tenants().await.unwrap(), [tenant("able"), changed]);
}

pub async fn a_token_is_valid_until_it_is_revoked(backend: &impl Shared) {
    let (store, other) = (
        node_with_acme(backend, None, None).await,
        backend.node().await,
    );
    let (a, b) = (token("a", "acme"), token("b", "able"));
    assert!(store.add_token(&a).await.unwrap());
    assert!(!store.add_token(&b).await.unwrap());
    store.add_tenant(&tenant("able")).await.unwrap();
    assert!(store.add_token(&b).await.unwrap());
    assert_eq!(
        other.token(&a.hash).await.unwrap(),
        Some((a.clone(), tenant("acme")))
    );
    assert_eq!(other.tokens(None).await.unwrap(), [b.clone(), a.clone()]);
    assert_eq!(other.tokens(Some("able")).await.unwrap(), [b]);
    assert!(store.revoke_token("a").await.unwrap());
    assert!(!store.revoke_token("a").await.unwrap());
    assert_eq!(other.token(&a.hash).await.unwrap(), None);
}

pub async fn a_version_stays_while_it_is_current_or_a_run_has_it(backend: &impl Shared) {
    let store = node_with_acme(backend, None, None).await;
    assert_eq!(
        store.deploy("nobody", "checkout", &pin("one"), 7).await,
        Ok(None)
    );
    assert_eq!(deploy(&*store, "one").await, Ok(1));
    assert_eq!(deploy(&*store, "one").await, Ok(1));
    let claim = create(
        &*store,
        NewRun {
            pin: pin("one"),
            ..new_run("a")
        },
    )
    .await;
    assert_eq!(deploy(&*store, "two").await, Ok(2));
    assert_eq!(deploy(&*store, "three").await, Ok(3));
    assert_eq!(version_numbers(&*store).await, [3, 1]);

    store
        .append(claim, &releasing(Status::Succeeded))
        .await
        .unwrap();
    store.prune(&"acme".into(), 1000).await.unwrap();
    let current = Version {
        workflow: "checkout".into(),
        number: 3,
        pin: "three".into(),
        bytes: "threeplugin".len() as u64,
        is_current: true,
        created: 7,
    };
    assert_eq!(version_numbers(&*store).await, [3]);
    assert_eq!(
        store.current_version("acme", "checkout").await,
        Ok(Some(current.clone()))
    );
    assert_eq!(store.current_versions("acme").await, Ok(vec![current]));
    assert_eq!(store.current_versions("able").await, Ok(vec![]));
    for (digest, is_kept) in [
        ("one", false),
        ("two", false),
        ("three", true),
        ("plugin", true),
    ] {
        assert_eq!(
            store.blob(digest).await.unwrap().is_some(),
            is_kept,
            "{digest}"
        );
    }

    assert!(store.withdraw("acme", "checkout").await.unwrap());
    assert!(!store.withdraw("acme", "checkout").await.unwrap());
    assert_eq!(store.current_version("acme", "checkout").await, Ok(None));
    assert_eq!(store.usage("acme").await, Ok(Usage::default()));
}

pub async fn nodes_together_start_no_more_runs_than_the_quota(backend: &impl Shared) {
    let store = node_with_acme(backend, Some(3), None).await;
    let nodes = join_all((0..4).map(|_| backend.node())).await;
    let start = async |number: usize| {
        let run = new_run(&number.to_string());
        nodes[number % 4]
            .create(&run, &reporting(Status::Running))
            .await
    };
    let mut claims = Vec::new();
    for (number, outcome) in join_all((0..20).map(start)).await.into_iter().enumerate() {
        match outcome {
            Ok(Created::New(claim)) => claims.push((number, claim)),
            Err(Error::OverQuota(why)) => assert!(why.contains("3 active runs"), "{why}"),
            other => panic!("{other:?}"),
        }
    }
    assert_eq!(claims.len(), 3);
    let (number, claim) = claims[0];
    let owner = &nodes[number % 4];
    assert_eq!(start(number).await, Ok(Created::Taken(claim.run)));

    // A child is work that was accepted with its parent.
    let child = create(
        &*store,
        NewRun {
            parent: Some(claim.run),
            ..new_run("child")
        },
    )
    .await;
    store
        .append(child, &releasing(Status::Failed))
        .await
        .unwrap();
    owner
        .append(claim, &reporting(Status::Halted))
        .await
        .unwrap();
    assert!(matches!(start(20).await, Err(Error::OverQuota(_))));
    owner
        .append(claim, &reporting(Status::Succeeded))
        .await
        .unwrap();
    assert!(matches!(start(20).await, Ok(Created::New(_))));
    owner
        .append(claim, &reporting(Status::RollingBack))
        .await
        .unwrap();
    assert_eq!(store.usage("acme").await.unwrap().active_runs, 4);
}

pub async fn every_byte_of_a_moving_run_counts_once(backend: &impl Shared) {
    const QUOTA: u64 = 6000;
    let mut store = node_with_acme(backend, None, Some(QUOTA)).await;
    let run = new_run("a");
    let mut expected = run.header.len() as u64;
    let mut claim = create(&*store, run).await;
    let release = Append {
        release: Some(Release { due: Some(0) }),
        ..Append::default()
    };
    for from in 0..40 {
        let write = recording(from, [Json::from("x".repeat(200))]);
        expected += serde_json::to_string(&write.records[0]).unwrap().len() as u64;
        for _ in 0..2 {
            store.append(claim, &write).await.unwrap();
        }
        match from {
            3 => store.append(claim, &release).await.unwrap(),
            7 => store
                .append(claim, &reporting(Status::Running))
                .await
                .unwrap(),
            _ => {}
        }
        if [3, 11].contains(&from) {
            store = backend.node().await;
            claim = eventually_claim(&*store, claim.run).await;
        }
        assert_eq!(store.usage("acme").await.unwrap().stored_bytes, expected);

        let probe = NewRun {
            header: String::new(),
            ..new_run(&from.to_string())
        };
        let started = store.create(&probe, &releasing(Status::Succeeded)).await;
        assert_eq!(started.is_ok(), expected < QUOTA, "{expected} {started:?}");
    }
    assert!(expected > QUOTA);
    store
        .append(claim, &releasing(Status::Succeeded))
        .await
        .unwrap();
    store.prune(&"acme".into(), 1000).await.unwrap();
    assert_eq!(store.usage("acme").await.unwrap().stored_bytes, 0);
}

/// An owner that has been dropped may take a moment to be gone.
async fn eventually_claim(store: &dyn Tenancy, run: RunKey) -> Claim {
    for _ in 0..500 {
        match store.claim(run).await.unwrap() {
            Some(claim) => return claim,
            None => tokio::time::sleep(std::time::Duration::from_millis(20)).await,
        }
    }
    panic!("the run was never free");
}

pub async fn stored_bytes_refuse_new_work_and_never_what_was_accepted(backend: &impl Shared) {
    let store = node_with_acme(backend, None, Some(10_000)).await;
    let stored = async || store.usage("acme").await.unwrap().stored_bytes;
    assert!(matches!(
        deploy(&*store, &"x".repeat(10_000)).await,
        Err(Error::OverQuota(_))
    ));
    assert_eq!(stored().await, 0);
    deploy(&*store, "large").await.unwrap();

    let claim = create(&*store, new_run("a")).await;
    let before = stored().await;
    for size in [5000, 2000] {
        let note = NoteKey {
            step: "step",
            name: "name",
        };
        assert!(store.save_note(claim, note, vec![0; size]).await.unwrap());
    }
    assert_eq!(stored().await, before + 2000);
    for from in 0..2 {
        let append = recording(from, [Json::from("é".repeat(5000))]);
        store.append(claim, &append).await.unwrap();
    }
    assert!((22_000..22_500).contains(&stored().await));
    let refused = store
        .create(&new_run("b"), &reporting(Status::Running))
        .await;
    assert!(matches!(refused, Err(Error::OverQuota(_))));
    assert_eq!(deploy(&*store, "tiny").await, Ok(2));

    store
        .append(claim, &releasing(Status::Succeeded))
        .await
        .unwrap();
    store.prune(&"acme".into(), 1000).await.unwrap();
    assert_eq!(stored().await, "tinyplugin".len() as u64);
}

pub async fn a_removed_tenant_leaves_nothing_to_its_namesake(backend: &impl Shared) {
    let store = node_with_acme(backend, None, None).await;
    store.add_token(&token("a", "acme")).await.unwrap();
    deploy(&*store, "one").await.unwrap();
    let claim = create(&*store, new_run("a")).await;
    assert!(store.listen(claim, "order").await.unwrap());
    let bystander = create(
        &*store,
        NewRun {
            tenant: "able".into(),
            ..new_run("a")
        },
    )
    .await;
    assert!(!store.add_tenant(&tenant("able")).await.unwrap());

    assert_eq!(
        store.remove_tenant("acme", false).await,
        Ok(Removal::Busy(1))
    );
    assert_eq!(
        store.remove_tenant("acme", true).await,
        Ok(Removal::Removed)
    );
    assert_eq!(
        store.remove_tenant("acme", true).await,
        Ok(Removal::Unknown)
    );
    assert_eq!(
        store.append(claim, &releasing(Status::Failed)).await,
        Err(Error::Fenced)
    );

    assert!(store.add_tenant(&tenant("acme")).await.unwrap());
    assert_eq!(store.token("hash of a").await, Ok(None));
    assert_eq!(store.find("acme", "a").await, Ok(None));
    assert_eq!(store.listener("acme", "order").await, Ok(None));
    assert_eq!(store.current_versions("acme").await, Ok(vec![]));
    assert_eq!(store.usage("acme").await, Ok(Usage::default()));
    assert!(store.run(bystander.run).await.unwrap().is_some());
}

pub async fn a_schedule_is_due_once_deployed_and_moved_by_one_node(backend: &impl Shared) {
    let (store, other) = (
        node_with_acme(backend, None, None).await,
        backend.node().await,
    );
    let due = async |now| store.due_schedules(now).await.unwrap().pop();
    let at = |next, is_owed| Position {
        next: Some(next),
        last: Some(4),
        is_owed,
    };
    deploy(&*store, "one").await.unwrap();
    assert_eq!(due(6).await, None);
    let fresh = due(7).await.unwrap();
    let moves = tokio::join!(
        store.move_schedule(&fresh, at(5, true)),
        other.move_schedule(&fresh, at(5, true))
    );
    assert_ne!(moves.0.unwrap(), moves.1.unwrap());
    let owing = due(0).await.unwrap();
    assert_eq!(store.move_schedule(&owing, at(5, false)).await, Ok(true));
    assert_eq!(due(4).await, None);

    // A tick that came before a deployment outlives it, but not a withdrawal.
    let stale = due(5).await.unwrap();
    deploy(&*store, "two").await.unwrap();
    assert_eq!(store.move_schedule(&stale, at(9, false)).await, Ok(false));
    assert_eq!(
        due(5).await,
        Some(Cursor {
            pin: "two".into(),
            ..stale
        })
    );
    store.withdraw("acme", "checkout").await.unwrap();
    assert_eq!(due(100).await, None);
    deploy(&*store, "two").await.unwrap();
    assert_eq!(due(100).await.unwrap().position, fresh.position);
    store.remove_tenant("acme", false).await.unwrap();
    assert_eq!(due(100).await, None);
}

pub async fn a_run_is_active_until_it_finishes_and_again_when_it_is_undone(backend: &impl Shared) {
    use Status::*;
    let store = node_with_acme(backend, None, None).await;
    let claim = create(&*store, new_run("a")).await;
    let statuses = [
        Queued,
        Succeeded,
        RollingBack,
        Failed,
        Stuck,
        Undone,
        Halted,
        Cancelled,
        Failed,
        Running,
    ];
    for (from, status) in (0..).zip(statuses) {
        let with_record = Append {
            report: reporting(status).report,
            ..recording(from, [Json::Null])
        };
        for write in [&with_record, &with_record, &reporting(status)] {
            store.append(claim, write).await.unwrap();
            let active_runs = store.usage("acme").await.unwrap().active_runs;
            assert_eq!(active_runs, u64::from(!status.is_finished()), "{status}");
        }
    }
    assert_eq!(recorded(&*store, claim.run).await.len(), statuses.len());
}
