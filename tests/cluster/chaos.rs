//! Three nodes under load, with one fault after another, judged by a ledger outside them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::json;
use test_postgres::{Database, Proxy, Server};

use super::{Cluster, setting};
use crate::support::eventually;
use crate::support::node::Node;

/// Each run has a folder of the ledger, and every third fails at its last step.
const SAGA: &str = "
    inputs: {dir: string, fail: boolean}
    steps:
      first: &effect
        uses: kit/effect
        with: {dir: '${{ inputs.dir }}', before_ms: 40, after_ms: 40, undo_ms: 60}
      left: {<<: *effect, wait_for: first}
      right: {<<: *effect, wait_for: first}
      last:
        uses: kit/guarded_effect
        wait_for: [left, right]
        with: {dir: '${{ inputs.dir }}', fail: '${{ inputs.fail }}', after_ms: 40}
";
const STEPS: [&str; 4] = ["first", "last", "left", "right"];

/// Has the database itself note which process wrote each part of a journal, and under which claim.
/// `is_finished` is for the test's own queries.
const AUDIT: &str = "
    CREATE TABLE audit (run bigint, upto bigint, epoch bigint, node text, PRIMARY KEY (run, upto));
    CREATE FUNCTION is_finished(status text) RETURNS boolean LANGUAGE sql
    AS $$ SELECT status IN ('succeeded', 'failed', 'undone', 'cancelled') $$;
    CREATE FUNCTION note_writer() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO audit SELECT key, new.upto, epoch, current_setting('application_name') FROM runs WHERE key = new.run;
        RETURN NULL;
    END $$;
    CREATE TRIGGER audited AFTER INSERT ON journal FOR EACH ROW EXECUTE FUNCTION note_writer()";

const ACTIVE_RUNS: u64 = 24;
const CLIENTS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Disruption {
    Kill,
    Pause,
    Cut,
    Restart,
}

#[derive(Debug, Default)]
struct Impact {
    times: u64,
    /// Runs that were in progress, and had to end without their node or after the restart.
    runs: u64,
    /// From the fault until the last of them had ended.
    longest: Duration,
}

fn fails(number: u64) -> bool {
    number.is_multiple_of(3)
}

/// Clients that ask any node, again and again with the same id, until one accepts.
#[derive(Default)]
struct Load {
    urls: Mutex<[String; 3]>,
    begun: AtomicU64,
    is_over: AtomicBool,
}

impl Load {
    fn submit(&self, cluster: &Cluster) {
        let http = reqwest::blocking::Client::builder()
            .no_proxy()
            .tls_certs_only([]);
        let http = http.timeout(Duration::from_secs(2)).build().unwrap();
        while !self.is_over.load(SeqCst) {
            let number = self.begun.fetch_add(1, SeqCst);
            fs::create_dir(cluster.project.path(&format!("ledger/{number}"))).unwrap();
            let inputs = json!({"dir": format!("/ledger/{number}"), "fail": fails(number)});
            let body = json!({"id": number.to_string(), "inputs": inputs});
            eventually("a node accepts the run", || {
                let url = format!(
                    "{}/v1/workflows/saga/runs",
                    self.urls.lock().unwrap()[fastrand::usize(..3)]
                );
                let status = http
                    .post(url)
                    .bearer_auth(&cluster.token)
                    .json(&body)
                    .send()
                    .ok()?
                    .status()
                    .as_u16();
                assert!([200, 429, 503].contains(&status), "{status}");
                std::thread::sleep(Duration::from_millis(if status == 200 { 0 } else { 40 }));
                (status == 200).then_some(())
            });
        }
    }
}

/// Ends the load even if the test fails.
struct StopLoadOnDrop<'a>(&'a Load);

impl Drop for StopLoadOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

struct Chaos<'a> {
    cluster: &'a Cluster,
    load: &'a Load,
    proxies: [Proxy; 3],
    /// With the name that each gives the database, which no two processes share.
    nodes: BTreeMap<usize, (String, Node<'a>)>,
    impact: BTreeMap<Disruption, Impact>,
}

impl Chaos<'_> {
    fn start_node(&mut self, index: usize) {
        let (name, url) = (
            format!("node{:x}", fastrand::u64(..)),
            self.cluster.database.url_at(self.proxies[index].port),
        );
        let lease = setting("LEASE").unwrap_or("2s".into());
        let node = self.cluster.project.serve(&format!(
            "--store {url}&lease={lease}&application_name={name}"
        ));
        self.load.urls.lock().unwrap()[index] = node.url.clone();
        self.nodes.insert(index, (name, node));
    }

    /// The keys of the unfinished runs whose last write was by a node with such a name.
    fn runs_of(&self, pattern: &str) -> Vec<String> {
        let sql = format!(
            "SELECT key FROM runs JOIN audit ON run = key AND upto = (SELECT max(upto) FROM journal WHERE run = key)
             WHERE owner IS NOT NULL AND NOT is_finished(status) AND node LIKE '{pattern}'"
        );
        self.cluster
            .database
            .sql(&sql)
            .lines()
            .map(String::from)
            .collect()
    }

    fn await_none(&self, what: &str, rows: &str) {
        eventually(what, || {
            std::thread::sleep(Duration::from_millis(100));
            (self.cluster.count(rows) == 0).then_some(())
        });
    }

    /// Says whether it caught any run in progress.
    fn inject(&mut self, fault: Disruption, victim: usize) -> bool {
        let (server, name) = (&self.cluster.database.server, self.nodes[&victim].0.clone());
        eventually("the victim is at work", || self.runs_of(&name).pop());
        let began = Instant::now();
        match fault {
            Disruption::Kill => drop(self.nodes.remove(&victim)),
            Disruption::Pause => self.nodes[&victim].1.process.signal(Signal::STOP),
            Disruption::Cut => self.proxies[victim].cut(),
            Disruption::Restart => {
                server.crash();
                server.resume();
            }
        }

        // Progress, while the fault lasts: the runs that it caught end, and so does a new one.
        let caught = self.runs_of(if fault == Disruption::Restart {
            "%"
        } else {
            &name
        });
        let newest = self.cluster.database.sql("SELECT max(key) FROM runs");
        let unfinished = format!(
            "runs WHERE key = ANY ('{{{}}}') AND NOT is_finished(status)",
            caught.join(",")
        );
        self.await_none("the runs that were caught end", &unfinished);
        let impact = self.impact.entry(fault).or_default();
        (impact.times, impact.runs) = (impact.times + 1, impact.runs + caught.len() as u64);
        impact.longest = impact.longest.max(began.elapsed());
        let later = format!("runs WHERE key > {newest} AND is_finished(status)");
        eventually("a later run ends", || {
            (self.cluster.count(&later) > 0).then_some(())
        });

        match fault {
            Disruption::Kill => self.start_node(victim),
            Disruption::Pause => self.nodes[&victim].1.process.signal(Signal::CONT),
            Disruption::Cut => self.proxies[victim].mend(),
            Disruption::Restart => {}
        }
        // And every node gets back to work.
        let newest = self.cluster.database.sql("SELECT max(key) FROM runs");
        let writers = format!("(SELECT DISTINCT node FROM audit WHERE run > {newest}) AS writers");
        eventually("all three nodes write", || {
            (self.cluster.count(&writers) == 3).then_some(())
        });
        let active = self.cluster.count("runs WHERE NOT is_finished(status)");
        assert!(active <= ACTIVE_RUNS, "{active} runs are active");
        !caught.is_empty()
    }
}

/// Reads one run's log as a service that honours idempotency keys would: the first call with a key has
/// its effect. Gives how many calls were repeats, and how many of those came after their undo.
fn check_ledger(cluster: &Cluster, number: u64) -> (usize, usize) {
    let log = cluster.project.read(&format!("ledger/{number}/log"));
    let (mut keys, mut undone, mut seen, mut late) =
        (BTreeSet::new(), BTreeSet::new(), BTreeSet::new(), 0);
    for line in log.lines() {
        let [phase, step, key, "1"] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("run {number} spent an attempt\n{log}")
        };
        seen.insert(line);
        if phase == "run" {
            keys.insert((step, key));
            late += usize::from(undone.contains(&(step, key)));
        } else {
            assert!(
                keys.contains(&(step, key)),
                "run {number} undid what it had not done\n{log}"
            );
            undone.insert((step, key));
        }
    }
    assert!(
        keys.iter().map(|(step, _)| *step).eq(STEPS),
        "run {number} has each effect once\n{log}"
    );
    assert_eq!(
        undone,
        if fails(number) { keys } else { BTreeSet::new() },
        "run {number}\n{log}"
    );
    (log.lines().count() - seen.len(), late)
}

/// `BACKSTITCH_TEST_RUNS` asks for more, and `BACKSTITCH_TEST_LEASE` for another lease.
#[test]
fn through_kills_pauses_cuts_and_restarts_every_run_ends_with_each_effect_once_or_undone() {
    let wanted = setting("RUNS").map_or(50, |runs| runs.parse().unwrap());
    let cluster = Cluster::on(
        Database::on(&Server::start("")),
        &format!("--max-active-runs {ACTIVE_RUNS}"),
    );
    cluster.database.sql(AUDIT);
    let load = Load::default();
    let mut chaos = Chaos {
        cluster: &cluster,
        load: &load,
        proxies: [(); 3].map(|()| Proxy::to(cluster.database.server.port)),
        nodes: BTreeMap::new(),
        impact: BTreeMap::new(),
    };
    (0..3).for_each(|index| chaos.start_node(index));
    chaos.nodes[&0]
        .1
        .client(&cluster.token)
        .deploy("saga", SAGA);

    let began = Instant::now();
    std::thread::scope(|scope| {
        let _ending = StopLoadOnDrop(&load);
        (0..CLIENTS).for_each(|_| _ = scope.spawn(|| load.submit(&cluster)));
        while chaos.impact.is_empty() || load.begun.load(SeqCst) < wanted {
            for fault in [
                Disruption::Kill,
                Disruption::Pause,
                Disruption::Cut,
                Disruption::Restart,
            ] {
                assert!(
                    (0..20).any(|_| chaos.inject(fault, fastrand::usize(..3))),
                    "{fault:?} caught no run"
                );
            }
        }
    });
    chaos.await_none("every run ends", "runs WHERE NOT is_finished(status)");

    let (runs, took) = (load.begun.load(SeqCst), began.elapsed());
    let as_meant =
        "runs WHERE status = CASE WHEN id::bigint % 3 = 0 THEN 'failed' ELSE 'succeeded' END";
    assert_eq!(
        (cluster.count("runs"), cluster.count(as_meant)),
        (runs, runs)
    );
    let overlaps = "(SELECT node <> lag(node) OVER journal AND epoch <= lag(epoch) OVER journal AS is_overlap
                     FROM audit WINDOW journal AS (PARTITION BY run ORDER BY upto)) AS writes WHERE is_overlap";
    assert_eq!(
        cluster.count(overlaps),
        0,
        "a run changes its writer only with its claim"
    );
    assert_eq!(cluster.count("tenant_usage WHERE active_runs = 0"), 1);
    let moved =
        cluster.count("(SELECT FROM audit GROUP BY run HAVING count(DISTINCT node) > 1) AS moved");
    assert!(moved >= 3, "{moved} runs changed hands");
    let (repeats, late): (Vec<_>, Vec<_>) = (0..runs)
        .map(|number| check_ledger(&cluster, number))
        .unzip();
    let [repeats, late] = [repeats, late].map(|counts| counts.iter().sum::<usize>());
    println!(
        "{runs} runs in {took:.0?}; {moved} changed hands; {repeats} calls were repeats, {late} of them after their undo"
    );
    println!("{:#.1?}", chaos.impact);
}
