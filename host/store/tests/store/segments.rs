//! Snapshots, and reads of part of a journal.

use std::ops::Range;

use backstitch_core::Json;
use backstitch_machine::{Event, Record, Status};
use backstitch_store::*;
use futures::future::join_all;

use crate::fixtures::*;
use crate::tenancy::{Shared, node_with_acme};

pub fn segment(records: Range<u64>, events: u64, steps: &[i64]) -> NewSegment {
    NewSegment {
        snapshot: format!("é\0 snapshot of {records:?}"),
        summary: format!("summary of {records:?}"),
        records,
        events,
        steps: steps.into(),
    }
}

pub async fn a_snapshot_is_found_by_record_event_or_step(backend: &impl Backend) {
    let store = backend.open().await;
    let claim = create(&*store, new_run("a")).await;
    let (run, other) = (claim.run, create(&*store, new_run("b")).await.run);
    assert_eq!(store.snapshot(run, Seek::Latest).await, Ok(None));
    let early = segment(0..10, 4, &[1, i64::MIN]);
    let middle = segment(10..20, 4, &[]);
    let late = NewSegment {
        snapshot: "x".repeat(3 << 20),
        ..segment(20..30, 9, &Vec::from_iter(1..3000))
    };
    for segment in [&early, &late, &middle, &early] {
        store.save_segment(run, segment).await.unwrap();
    }
    for (seek, expected) in [
        (Seek::Latest, Some(&late)),
        (Seek::Record(9), None),
        (Seek::Record(10), Some(&early)),
        (Seek::Record(29), Some(&middle)),
        (Seek::Record(u64::MAX), Some(&late)),
        (Seek::Event(3), None),
        (Seek::Event(4), Some(&middle)),
        (Seek::Event(u64::MAX), Some(&late)),
    ] {
        let expected = expected.map(|segment| Snapshot {
            records: segment.records.end,
            events: segment.events,
            text: segment.snapshot.clone(),
            summary: (seek == Seek::Latest).then(|| segment.summary.clone()),
        });
        assert!(store.snapshot(run, seek).await == Ok(expected), "{seek:?}");
        assert_eq!(store.snapshot(other, seek).await, Ok(None));
    }
    assert_eq!(store.segments_with(run, 1).await, Ok(vec![0..10, 20..30]));
    assert_eq!(store.segments_with(run, 0).await, Ok(vec![]));
    assert_eq!(store.segments_with(other, 1).await, Ok(vec![]));

    // Another writer cut the journal at other points.
    let shorter = segment(25..30, 9, &[1, i64::MIN]);
    store.save_segment(run, &shorter).await.unwrap();
    let latest = store.snapshot(run, Seek::Latest).await.unwrap().unwrap();
    assert_eq!(latest.text, shorter.snapshot);
    assert_eq!(latest.summary, Some(shorter.summary));
    assert_eq!(store.segments_with(run, 1).await, Ok(vec![0..10, 20..30]));
    let found = store.segments_with(run, i64::MIN).await;
    assert_eq!(found, Ok(vec![0..10, 25..30]));

    let last = releasing(Status::Succeeded);
    store.append(claim, &last).await.unwrap();
    store.prune(&"acme".into(), 200).await.unwrap();
    store.save_segment(run, &early).await.unwrap();
    assert_eq!(store.snapshot(run, Seek::Latest).await, Ok(None));
    assert_eq!(store.snapshot(run, Seek::Record(99)).await, Ok(None));
    assert_eq!(store.segments_with(run, 1).await, Ok(vec![]));
}

pub async fn any_range_of_records_can_be_read(backend: &impl Backend) {
    let store = backend.open().await;
    let claim = create(&*store, new_run("a")).await;
    let values = |range: Range<u64>| range.map(|number| Json::from(number.to_string()));
    for row in [0..3, 3..4, 4..8] {
        let append = recording(row.start, values(row));
        store.append(claim, &append).await.unwrap();
    }
    for start in (0..10).chain([u64::MAX]) {
        for end in (0..10).chain([u64::MAX]) {
            let records = store.records(claim.run, start..end).await.unwrap();
            let read = records.into_iter().map(|record| match record {
                Record(_, Event::Payload(_, value)) => value,
                other => panic!("{other:?}"),
            });
            let expected = Vec::from_iter(values(start..end.min(8)));
            assert_eq!(Vec::from_iter(read), expected, "{start}..{end}");
        }
    }
}

pub async fn snapshots_count_as_stored_bytes_and_are_never_refused(backend: &impl Shared) {
    let store = node_with_acme(backend, None, Some(100)).await;
    let stored = async || store.usage("acme").await.unwrap().stored_bytes;
    let claim = create(&*store, new_run("a")).await;
    let header = stored().await;
    let sized = |records, snapshot: usize, summary: usize| NewSegment {
        snapshot: "é".repeat(snapshot / 2),
        summary: "é".repeat(summary / 2),
        ..segment(records, 0, &[1])
    };
    let nodes = join_all((0..3).map(|_| backend.node())).await;
    for (segment, expected) in [
        (sized(0..10, 1000, 100), 1100),
        (sized(10..20, 2000, 200), 3200),
        (sized(0..5, 4000, 400), 7200),
        (sized(5..20, 500, 50), 5550),
    ] {
        let saves = nodes.iter().map(|it| it.save_segment(claim.run, &segment));
        assert_eq!(join_all(saves).await, [Ok(()), Ok(()), Ok(())]);
        assert_eq!(stored().await, header + expected);
    }
    let last = releasing(Status::Succeeded);
    store.append(claim, &last).await.unwrap();
    store.prune(&"acme".into(), 200).await.unwrap();
    assert_eq!(stored().await, 0);

    let run = create(&*store, new_run("b")).await.run;
    store.save_segment(run, &sized(0..1, 2, 2)).await.unwrap();
    store.remove_tenant("acme", true).await.unwrap();
    assert_eq!(store.snapshot(run, Seek::Record(1)).await, Ok(None));
    assert_eq!(store.segments_with(run, 1).await, Ok(vec![]));
}
