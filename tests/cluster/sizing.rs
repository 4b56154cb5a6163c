//! What a step costs the database. The sizing table in docs/deployment.md comes from here.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use serde_json::json;
use test_postgres::{Database, Server};

use super::{Cluster, setting};

/// The third is the CPU time of all the server's processes, where Linux tells it.
const METERS: &str = "
    SELECT pg_current_wal_insert_lsn() - '0/0',
           (SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relnamespace = 'backstitch'::regnamespace AND relkind = 'r'),
           (SELECT coalesce(sum(split_part(pg_read_file('/proc/' || pid || '/schedstat', 0, 99, true), ' ', 1)::bigint), 0) / 1000
            FROM pg_stat_activity WHERE pid <> pg_backend_pid()),
           count(*), count(DISTINCT xmin::text)
    FROM journal WHERE upto > 0";

/// Steps that can be undone, one after another.
fn chain(steps: u64) -> String {
    let step = |number| {
        let before = Vec::from_iter((1..number).map(|earlier| format!("s{earlier}")).next_back());
        (
            format!("s{number}"),
            json!({"uses": "kit/effect", "with": {"dir": "/ledger"}, "wait_for": before}),
        )
    };
    let steps: serde_json::Map<_, _> = (1..=steps).map(step).collect();
    format!("steps: {}", json!(steps))
}

/// `BACKSTITCH_TEST_RUNS` asks for enough runs to measure by.
#[test]
fn a_step_is_one_write_and_under_load_writes_share_commits() {
    let runs: u64 = setting("RUNS").map_or(16, |runs| runs.parse().unwrap());
    let cluster = Cluster::on(Database::on(&Server::start("")), "");
    let node = cluster.node("");
    let acme = node.client(&cluster.token);
    let meters = || {
        Vec::from_iter(
            cluster
                .database
                .sql(METERS)
                .split('|')
                .map(|meter| meter.parse::<f64>().unwrap()),
        )
    };
    for (steps, clients, runs) in [
        (1, 1, runs / 8),
        (11, 1, runs / 8),
        (1, 64, runs),
        (11, 64, runs),
    ] {
        acme.deploy("chain", &chain(steps));
        let run = || {
            acme.post("/v1/workflows/chain/runs?wait=200s", json!({}))
                .ok()
        };
        run();
        let (before, began, begun) = (meters(), Instant::now(), AtomicU64::new(0));
        std::thread::scope(|scope| {
            for _ in 0..clients {
                scope.spawn(|| {
                    while begun.fetch_add(1, Ordering::Relaxed) < runs {
                        assert_eq!(run()["status"], "succeeded");
                    }
                });
            }
        });
        let (took, after) = (began.elapsed(), meters());
        let [wal, disk, cpu, writes, commits] =
            [0, 1, 2, 3, 4].map(|meter| (after[meter] - before[meter]) / runs as f64);
        println!(
            "{runs} runs of {steps} steps from {clients} clients in {took:.1?}. Each: {writes:.2} writes, \
             {commits:.2} commits, {wal:.0} B of WAL, {disk:.0} B on disk, {cpu:.0} µs of the database's CPU"
        );
        assert_eq!(writes, steps as f64 + 1.0);
        assert!(clients == 1 || steps == 1 || commits < writes);
    }
}
