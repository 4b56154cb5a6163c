//! What every backend must do.

use std::sync::Arc;

use backstitch_core::Json;
use backstitch_machine::{Change, Event, Fetch, Refusal, Report, Status};
use backstitch_store::*;
use futures::future::join_all;

use crate::fixtures::*;
pub use crate::segments::{
    a_snapshot_is_found_by_record_event_or_step, any_range_of_records_can_be_read,
};

const NOTE: NoteKey<'_> = NoteKey {
    step: "step",
    name: "na\0me",
};

async fn positions(store: &dyn Store, run: RunKey, zones: &str) -> Vec<u64> {
    let mut fetch = Fetch {
        zones: zones.into(),
        positions: 0..i64::MAX as u64,
    };
    let mut found = Vec::new();
    loop {
        let (effects, more) = store.effects(run, &fetch).await.unwrap();
        found.extend(effects.iter().map(|effect| effect.position));
        if !more {
            return found;
        }
        fetch.positions.end = *found.last().unwrap();
    }
}

pub async fn records_come_back_exactly_and_in_order(backend: &impl Backend) {
    let (store, run) = (backend.open().await, new_run("a"));
    let claim = create(&*store, run.clone()).await;
    let awkward = Json::parse(r#"{"z":18446744073709551615,"a":[0.1,false,"","\u0000\n\u2028é",null,-9223372036854775808]}"#).unwrap();
    let large = Json::from("x".repeat(700_000));
    let values = vec![awkward, large.clone(), large.clone(), large, Json::Null];
    store
        .append(claim, &recording(0, values[..4].to_vec()))
        .await
        .unwrap();
    store
        .append(claim, &recording(4, [Json::Null]))
        .await
        .unwrap();
    drop(store);

    let store = backend.open().await;
    assert!(
        Json::from(recorded(&*store, claim.run).await).to_json() == Json::from(values).to_json()
    );
    assert_eq!(store.header(claim.run).await.unwrap(), Some(run.header));
    assert_eq!(store.blob("plugin").await.unwrap().unwrap(), b"plugin");
    assert_eq!(store.blob("document").await.unwrap().unwrap(), b"document");
}

pub async fn one_id_makes_one_run(backend: &impl Backend) {
    let stores = join_all((0..4).map(|_| backend.open())).await;
    let outcomes = join_all(stores.iter().map(async |store| {
        store
            .create(&new_run("same"), &reporting(Status::Running))
            .await
            .unwrap()
    }))
    .await;
    let key = stores[0].find("acme", "same").await.unwrap().unwrap().key;
    assert_eq!(
        outcomes
            .iter()
            .filter(|outcome| **outcome == Created::Taken(key))
            .count(),
        3
    );
    assert_ne!(
        create(
            &*stores[0],
            NewRun {
                tenant: "other".into(),
                ..new_run("same")
            }
        )
        .await
        .run,
        key
    );
}

pub async fn a_write_that_fails_leaves_nothing(backend: &impl Backend) {
    let store = backend.open().await;
    let (claim, other) = (
        create(&*store, new_run("a")).await,
        create(&*store, new_run("b")).await,
    );
    let with_a_gap = Append {
        changes: vec![add_effect(1, "")],
        report: reporting(Status::Failed).report,
        ..recording(5, [Json::Null])
    };
    let valid = recording(0, [Json::Null]);
    let (failed, beside) = tokio::join!(
        store.append(claim, &with_a_gap),
        store.append(other, &valid)
    );
    assert!(matches!(failed, Err(Error::Damaged(_))), "{failed:?}");
    assert_eq!(beside, Ok(()));
    assert_eq!(recorded(&*store, claim.run).await, []);
    assert_eq!(recorded(&*store, other.run).await, [Json::Null]);
    assert!(positions(&*store, claim.run, "").await.is_empty());
    assert_eq!(
        store.report(claim.run).await.unwrap().unwrap().status,
        Status::Running
    );
}

/// What a driver does when a write commits but reports an error.
pub async fn a_write_that_is_repeated_happens_once(backend: &impl Backend) {
    let (store, run) = (backend.open().await, new_run("a"));
    let claim = create(&*store, run.clone()).await;
    assert_eq!(create(&*store, run).await, claim);
    let append = Append {
        changes: vec![add_effect(1, "")],
        release: Some(Release { due: None }),
        ..recording(0, [true.into()])
    };
    for _ in 0..2 {
        store.append(claim, &append).await.unwrap();
    }
    assert_eq!(recorded(&*store, claim.run).await, [true.into()]);
    assert_eq!(positions(&*store, claim.run, "").await, [1]);
}

pub async fn a_stale_owner_cannot_write(backend: &impl Backend) {
    let (old, new) = (backend.open().await, backend.open().await);
    let stale = create(&*old, new_run("a")).await;
    old.append(stale, &releasing(Status::Halted)).await.unwrap();
    let fresh = new.claim(stale.run).await.unwrap().unwrap();
    assert_eq!(
        old.append(stale, &recording(0, ["old".into()])).await,
        Err(Error::Fenced)
    );
    assert_eq!(old.listen(stale, "id").await, Err(Error::Fenced));
    assert_eq!(old.unlisten_all(stale).await, Err(Error::Fenced));
    assert_eq!(old.take_lock(stale, "key").await, Err(Error::Fenced));
    assert_eq!(old.lend_locks(stale, stale.run).await, Err(Error::Fenced));
    assert_eq!(
        old.save_note(stale, NOTE, vec![1]).await,
        Err(Error::Fenced)
    );
    new.append(fresh, &recording(0, ["new".into()]))
        .await
        .unwrap();
    assert_eq!(recorded(&*old, stale.run).await, ["new".into()]);
}

pub async fn a_live_owner_keeps_its_run_and_a_dead_one_loses_it(backend: &impl Backend) {
    let (first, second) = (backend.open().await, backend.open().await);
    let (run, timed) = (
        create(&*first, new_run("a")).await.run,
        create(&*first, new_run("b")).await,
    );
    first
        .append(
            timed,
            &Append {
                release: Some(Release { due: Some(500) }),
                ..Append::default()
            },
        )
        .await
        .unwrap();
    assert_eq!(second.claim(run).await, Ok(None));
    assert_eq!(second.is_driven(run).await, Ok(true));
    assert_eq!(second.due(499, 10).await, Ok(vec![]));
    assert_eq!(second.due(500, 10).await, Ok(vec![timed.run]));
    drop(first);
    assert_eq!(second.is_driven(run).await, Ok(false));
    assert_eq!(second.due(0, 10).await, Ok(vec![run]));
    assert_eq!(second.claim(run).await, Ok(Some(Claim { run, epoch: 2 })));
    assert_eq!(second.due(0, 10).await, Ok(vec![]));
}

pub async fn the_undo_log_is_read_newest_first_by_zone(backend: &impl Backend) {
    let store = backend.open().await;
    let claim = create(&*store, new_run("a")).await;
    let zone_of = |position| ["", "4/", "4/9/", "44/"][position as usize % 4];
    let changes = (1..=1000)
        .map(|position| add_effect(position, zone_of(position)))
        .chain([Change::RemoveEffect(5), add_effect(6, "")]);
    store
        .append(
            claim,
            &Append {
                changes: changes.collect(),
                ..Append::default()
            },
        )
        .await
        .unwrap();
    assert_eq!(
        positions(&*store, claim.run, "").await,
        Vec::from_iter((1..=1000).rev().filter(|position| *position != 5))
    );
    let inside = (1..=1000)
        .rev()
        .filter(|position| zone_of(*position).starts_with("4/") && ![5, 6].contains(position));
    assert_eq!(
        positions(&*store, claim.run, "4/").await,
        Vec::from_iter(inside)
    );
}

pub async fn correlation_ids_belong_to_one_run_of_a_tenant(backend: &impl Backend) {
    let store = backend.open().await;
    let (a, b) = (
        create(&*store, new_run("a")).await,
        create(&*store, new_run("b")).await,
    );
    let stranger = create(
        &*store,
        NewRun {
            tenant: "other".into(),
            ..new_run("c")
        },
    )
    .await;
    for (claim, is_free) in [(a, true), (a, true), (b, false), (stranger, true)] {
        assert_eq!(store.listen(claim, "order-17").await, Ok(is_free));
    }
    assert_eq!(store.listener("acme", "order-17").await, Ok(Some(a.run)));
    store
        .append(
            a,
            &Append {
                changes: vec![Change::Unlisten("order-17".into())],
                ..Append::default()
            },
        )
        .await
        .unwrap();
    assert_eq!(store.listener("acme", "order-17").await, Ok(None));
    assert_eq!(store.listen(b, "order-17").await, Ok(true));
    store.unlisten_all(b).await.unwrap();
    assert_eq!(store.listener("acme", "order-17").await, Ok(None));
    assert_eq!(
        store.listener("other", "order-17").await,
        Ok(Some(stranger.run))
    );
}

pub async fn a_lock_is_held_until_its_run_finishes_and_lent_to_one_child(backend: &impl Backend) {
    let store = backend.open().await;
    let [parent, first, second] = [
        create(&*store, new_run("a")).await,
        create(&*store, new_run("b")).await,
        create(&*store, new_run("c")).await,
    ];
    let stranger = create(
        &*store,
        NewRun {
            tenant: "other".into(),
            ..new_run("d")
        },
    )
    .await;
    let holders = async || {
        join_all([parent, first, second].map(|claim| store.take_lock(claim, "key")))
            .await
            .into_iter()
            .map(Result::unwrap)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        (
            store.take_lock(parent, "key").await,
            store.take_lock(stranger, "key").await
        ),
        (Ok(true), Ok(true))
    );
    store
        .append(parent, &reporting(Status::Stuck))
        .await
        .unwrap();
    assert_eq!(holders().await, [true, false, false]);
    for child in [first, second] {
        store.lend_locks(parent, child.run).await.unwrap();
    }
    assert_eq!(holders().await, [true, true, false]);
    store
        .append(first, &reporting(Status::Undone))
        .await
        .unwrap();
    store.lend_locks(parent, first.run).await.unwrap();
    assert_eq!(holders().await, [true, false, false]);
    store
        .append(parent, &reporting(Status::Failed))
        .await
        .unwrap();
    assert_eq!(store.take_lock(second, "key").await, Ok(true));
}

pub async fn notes_are_kept_for_each_step(backend: &impl Backend) {
    let store = backend.open().await;
    let claim = create(&*store, new_run("a")).await;
    for value in [vec![1, 2], vec![0, 255]] {
        assert_eq!(store.save_note(claim, NOTE, value.clone()).await, Ok(true));
        assert_eq!(store.note(claim.run, NOTE).await, Ok(Some(value)));
    }
    assert_eq!(
        store
            .note(
                claim.run,
                NoteKey {
                    step: "other",
                    ..NOTE
                }
            )
            .await,
        Ok(None)
    );
    assert_eq!(
        store.note(claim.run, NoteKey { name: "na", ..NOTE }).await,
        Ok(None)
    );
    // Zeroed pages that are never touched cost no memory.
    assert_eq!(
        store
            .save_note(
                claim,
                NoteKey {
                    name: "huge",
                    ..NOTE
                },
                vec![0; MAX_NOTE_BYTES as usize - 1]
            )
            .await,
        Ok(false)
    );
}

pub async fn signals_reach_the_owner_and_bring_back_an_answer(backend: &impl Backend) {
    let (owner, sender) = (backend.open().await, backend.open().await);
    let claim = create(&*owner, new_run("a")).await;
    let keys = [
        sender.send_signal(claim.run, &Event::Halt).await.unwrap(),
        sender.send_signal(claim.run, &Event::Tick).await.unwrap(),
    ];
    assert!(sender.signals().await.unwrap().is_empty());
    assert_eq!(sender.take_answer(keys[0]).await, Ok(None));
    assert!(matches!(
        owner.signals().await.unwrap()[..],
        [
            Signal {
                event: Event::Halt,
                ..
            },
            Signal {
                event: Event::Tick,
                ..
            }
        ]
    ));
    let answers = vec![(keys[0], Ok(())), (keys[1], Err(Refusal("no".into())))];
    owner
        .append(
            claim,
            &Append {
                answers: answers.clone(),
                ..Append::default()
            },
        )
        .await
        .unwrap();
    assert!(owner.signals().await.unwrap().is_empty());
    for (key, answer) in answers {
        assert_eq!(sender.take_answer(key).await, Ok(Some(answer)));
        assert_eq!(sender.take_answer(key).await, Ok(None));
    }
}

pub async fn lists_are_filtered_and_paged(backend: &impl Backend) {
    let store = backend.open().await;
    let a = create(
        &*store,
        NewRun {
            is_generated: true,
            ..new_run("abc%def")
        },
    )
    .await;
    let b = create(
        &*store,
        NewRun {
            workflow: "ship".into(),
            parent: Some(a.run),
            ..new_run("abc-chosen")
        },
    )
    .await;
    let c = create(&*store, new_run("c")).await;
    create(
        &*store,
        NewRun {
            tenant: "other".into(),
            is_generated: true,
            ..new_run("abc")
        },
    )
    .await;
    store.append(c, &releasing(Status::Failed)).await.unwrap();
    let all = Filter {
        tenant: "acme".into(),
        limit: 10,
        ..Filter::default()
    };
    let keys =
        |rows: Result<Vec<RunRow>>| rows.unwrap().iter().map(|row| row.key).collect::<Vec<_>>();
    for (filter, expected) in [
        (all.clone(), vec![c.run, b.run, a.run]),
        (
            Filter {
                limit: 1,
                before: Some(c.run),
                ..all.clone()
            },
            vec![b.run],
        ),
        (
            Filter {
                status: Some(Status::Running),
                workflow: Some("checkout".into()),
                ..all.clone()
            },
            vec![a.run],
        ),
        (
            Filter {
                parent: Some(a.run),
                ..all.clone()
            },
            vec![b.run],
        ),
    ] {
        assert_eq!(keys(store.list(&filter).await), expected, "{filter:?}");
    }
    for (part, expected) in [
        ("abc", vec![a.run]),
        ("%def", vec![a.run]),
        ("%", vec![]),
        ("chosen", vec![]),
    ] {
        assert_eq!(
            keys(store.find_by_part("acme", part, 5).await),
            expected,
            "{part}"
        );
    }
}

pub async fn prune_spares_what_is_still_needed(backend: &impl Backend) {
    let store = backend.open().await;
    let leave = async |run, append| {
        let claim = create(&*store, run).await;
        store.append(claim, &append).await.unwrap();
        Some(claim.run)
    };
    let own_pin = Arc::new(Pin {
        document: blob("old document"),
        plugins: vec![blob("plugin"), blob("old plugin")],
    });
    let old = leave(
        NewRun {
            pin: own_pin,
            ..new_run("old")
        },
        releasing(Status::Succeeded),
    )
    .await;
    leave(
        NewRun {
            parent: old,
            ..new_run("child of old")
        },
        releasing(Status::Undone),
    )
    .await;
    let stuck = leave(new_run("stuck"), releasing(Status::Stuck)).await;
    leave(
        NewRun {
            parent: stuck,
            ..new_run("child of stuck")
        },
        releasing(Status::Succeeded),
    )
    .await;
    leave(
        new_run("recent"),
        Append {
            time: 200,
            ..releasing(Status::Failed)
        },
    )
    .await;
    leave(new_run("claimed"), reporting(Status::Succeeded)).await;
    let stranger = leave(
        NewRun {
            tenant: "other".into(),
            ..new_run("old")
        },
        releasing(Status::Failed),
    )
    .await;

    assert_eq!(
        store.prune(&"acme".into(), 200).await,
        Ok(Pruned {
            runs: 2,
            plugins: 1
        })
    );
    let left = store
        .list(&Filter {
            tenant: "acme".into(),
            limit: 10,
            ..Filter::default()
        })
        .await
        .unwrap();
    assert_eq!(
        Vec::from_iter(left.iter().map(|row| &*row.id)),
        ["claimed", "recent", "child of stuck", "stuck"]
    );
    assert!(store.run(stranger.unwrap()).await.unwrap().is_some());
    assert_eq!(store.header(old.unwrap()).await, Ok(None));
    for (digest, is_kept) in [
        ("plugin", true),
        ("document", true),
        ("old plugin", false),
        ("old document", false),
    ] {
        assert_eq!(
            store.blob(digest).await.unwrap().is_some(),
            is_kept,
            "{digest}"
        );
    }
}

pub async fn updated_is_the_time_of_the_last_report(backend: &impl Backend) {
    let store = backend.open().await;
    let claim = create(&*store, new_run("a")).await;
    let updated = async || store.run(claim.run).await.unwrap().unwrap().updated;
    let step = Append {
        time: 200,
        ..recording(0, [Json::Null])
    };
    store.append(claim, &step).await.unwrap();
    assert_eq!(updated().await, 100);
    let report = Report {
        is_halting: true,
        ..Report::new(Status::Running)
    };
    let same_status = Append {
        report: Some(report),
        time: 300,
        ..Append::default()
    };
    store.append(claim, &same_status).await.unwrap();
    assert_eq!(updated().await, 300);
    assert_eq!(store.report(claim.run).await, Ok(same_status.report));
}

pub async fn an_unlisten_frees_only_the_runs_own_id(backend: &impl Backend) {
    let store = backend.open().await;
    let holder = create(&*store, new_run("a")).await;
    let other = create(&*store, new_run("b")).await;
    assert_eq!(store.listen(holder, "id").await, Ok(true));
    let unlisten = Append {
        changes: vec![Change::Unlisten("id".into())],
        ..Append::default()
    };
    store.append(other, &unlisten).await.unwrap();
    assert_eq!(store.listener("acme", "id").await, Ok(Some(holder.run)));
}
