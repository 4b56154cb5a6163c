//! What writes and reads cost, counted in bytes and rows rather than time.

use backstitch_core::Json;
use backstitch_machine::{Change, Fetch, Status};
use backstitch_store::*;
use test_postgres::Database;

use crate::fixtures::*;
use crate::postgres::eventually;
use crate::segments::segment;
use crate::tenancy::{Shared, node_with_acme};

const LONG: u64 = 20_000;

/// What a driver does to a run of `length` records that it takes up for three steps.
async fn resume_for_three_steps(store: &dyn Tenancy, run: RunKey, length: u64) {
    let claim = store.claim(run).await.unwrap().unwrap();
    assert!(store.header(run).await.unwrap().is_some());
    for from in length..length + 3 {
        let step = Append {
            changes: vec![
                add_effect(from, ""),
                Change::RemoveEffect(from.saturating_sub(2)),
            ],
            ..recording(from, [Json::Null])
        };
        store.append(claim, &step).await.unwrap();
    }
    let middle = length / 2;
    assert_eq!(
        store.records(run, middle..middle + 2).await.unwrap().len(),
        2
    );
    let newest = Fetch {
        zones: "".into(),
        positions: length + 1..length + 3,
    };
    assert_eq!(store.effects(run, &newest).await.unwrap().0.len(), 2);
    for seek in [Seek::Latest, Seek::Record(middle), Seek::Event(middle)] {
        assert_eq!(
            store.snapshot(run, seek).await.unwrap().is_some(),
            length > 0
        );
    }
    assert!(store.segments_with(run, 1).await.unwrap().len() <= 1);
    assert_eq!(store.take_lock(claim, "key").await, Ok(true));
    assert!(store.usage("acme").await.unwrap().stored_bytes > 0);
    store
        .append(claim, &releasing(Status::Succeeded))
        .await
        .unwrap();
}

/// A halted run with one record, which tests then copy with SQL, since that is quicker than appends.
async fn halted_run(store: &dyn Tenancy) -> RunKey {
    let claim = create(store, new_run("long")).await;
    let first = Append {
        changes: vec![add_effect(0, "")],
        ..recording(0, [Json::Null])
    };
    store.append(claim, &first).await.unwrap();
    store
        .save_segment(claim.run, &segment(0..1, 1, &[1]))
        .await
        .unwrap();
    store
        .append(claim, &releasing(Status::Halted))
        .await
        .unwrap();
    claim.run
}

/// Gives that run [`LONG`] records, undo entries and segments. `journal` is that table's columns.
fn lengthen(journal: &str) -> String {
    let numbers = format!(
        "WITH RECURSIVE numbers (n) AS (SELECT 2 UNION ALL SELECT n + 1 FROM numbers WHERE n < {LONG})"
    );
    format!(
        "{numbers} INSERT INTO journal SELECT {journal} FROM numbers, journal WHERE upto = 1;
         {numbers} INSERT INTO effects SELECT run, n - 1, zones, effect FROM numbers, effects;
         {numbers} INSERT INTO snapshots SELECT run, n, n, snapshot FROM numbers, snapshots;
         {numbers} INSERT INTO segment_steps SELECT run, n, n, n - 1 FROM numbers, segment_steps;
         UPDATE summaries SET records = {LONG}"
    )
}

#[tokio::test]
async fn on_postgres_a_long_run_is_taken_up_by_reading_a_few_rows() {
    let database = Database::shared();
    let run = halted_run(&*node_with_acme(&database, None, None).await).await;
    // Nothing else may read the tables, and plans must be good without statistics.
    for table in ["journal", "effects", "snapshots", "segment_steps"] {
        database.sql(&format!(
            "ALTER TABLE {table} SET (autovacuum_enabled = off)"
        ));
    }
    database.sql(&lengthen("run, n, lines"));
    let rows_read = async || {
        // A server process reports its counts as it ends.
        let others = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()";
        eventually("sessions to end", async || database.sql(others) == "0").await;
        let sql = "SELECT (SELECT sum(seq_tup_read) FROM pg_stat_user_tables) + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes)";
        database.sql(sql).parse::<u64>().unwrap()
    };
    let before = rows_read().await;
    resume_for_three_steps(&*database.node().await, run, LONG).await;
    let read = rows_read().await - before;
    assert!((10..200).contains(&read), "{read}");
}

#[tokio::test]
async fn on_postgres_a_step_leaves_the_runs_row_alone() {
    let database = Database::shared();
    let store = node_with_acme(&database, None, None).await;
    let claim = create(&*store, new_run("a")).await;
    let version = || database.sql("SELECT ctid, xmin FROM runs");
    let before = version();
    let step = Append {
        changes: vec![add_effect(1, "")],
        ..recording(0, [Json::Null])
    };
    store.append(claim, &step).await.unwrap();
    assert_eq!(version(), before);
    store
        .append(claim, &reporting(Status::Halted))
        .await
        .unwrap();
    assert_ne!(version(), before);
}

/// SQLite reads through system calls, which Linux counts for each process.
#[cfg(target_os = "linux")]
mod on_sqlite {
    use std::process::Command;

    use super::*;
    use crate::sqlite::File;

    /// Runs `test` in a process of its own, so that no other test's reads are counted.
    async fn in_own_process(test: impl Future<Output = ()>) {
        const IS_CHILD: &str = "BACKSTITCH_TEST_CHILD";
        if std::env::var_os(IS_CHILD).is_some() {
            return test.await;
        }
        let child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", std::thread::current().name().unwrap()])
            .env(IS_CHILD, "1")
            .output()
            .unwrap();
        let output = String::from_utf8_lossy(&child.stdout);
        assert!(output.contains("ok. 1 passed"), "{output}");
    }

    async fn bytes_read_by(work: impl Future<Output = ()>) -> u64 {
        let total = || {
            let counts = std::fs::read_to_string("/proc/self/io").unwrap();
            let count = counts.lines().find_map(|line| line.strip_prefix("rchar: "));
            count.unwrap().parse::<u64>().unwrap()
        };
        let before = total();
        work.await;
        total() - before
    }

    #[tokio::test]
    async fn a_short_run_does_not_read_its_neighbours_large_values() {
        in_own_process(async {
            let file = File::new().await;
            let store = node_with_acme(&file, None, None).await;
            let large = "x".repeat(2 << 20);
            let add_neighbour = async |id| {
                let run = NewRun { tenant: "other".into(), header: large.clone(), ..new_run(id) };
                let claim = create(&*store, run).await;
                let effect = serde_json::json!({"position": 1, "zones": "", "started": 0, "site": {"path": large, "key": "k"}, "owed": {"alarm": []}});
                let step = Append {
                    changes: vec![Change::AddEffect(serde_json::from_value(effect).unwrap())],
                    ..recording(0, [large.clone().into()])
                };
                store.append(claim, &step).await.unwrap();
                let segment = NewSegment { snapshot: large.clone(), summary: large.clone(), ..segment(0..1, 1, &[1]) };
                store.save_segment(claim.run, &segment).await.unwrap();
            };
            add_neighbour("before").await;
            let claim = create(&*store, new_run("short")).await;
            store.append(claim, &releasing(Status::Halted)).await.unwrap();
            add_neighbour("after").await;
            drop(store);

            let store = file.node().await;
            let read = bytes_read_by(resume_for_three_steps(&*store, claim.run, 0)).await;
            assert!((4096..400_000).contains(&read), "{read}");
        })
        .await;
    }

    #[tokio::test]
    async fn a_long_run_is_taken_up_by_reading_a_few_pages() {
        in_own_process(async {
            let file = File::new().await;
            let run = halted_run(&*node_with_acme(&file, None, None).await).await;
            file.execute(&lengthen("run, n, 0, lines"));
            let store = file.node().await;
            let read = bytes_read_by(resume_for_three_steps(&*store, run, LONG)).await;
            // Each index of those tables is over 200 kB.
            assert!((4096..300_000).contains(&read), "{read}");
        })
        .await;
    }
}
