//! One tenant's five-step runs, alone and then beside another's spinning calls and large map.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;

use super::fixture::{Client, Fixture, Server};

const SAMPLES: usize = 1000;
const SPINNERS: u64 = 256;
const ELEMENTS: u64 = 100_000;

const CHAIN: &str = "
plugins: {kit: kit.wasm}
steps:
  a: {uses: kit/noop_undoable, with: {n: 1}}
  b: {uses: kit/noop_undoable, with: {n: '${{ steps.a.n + 1 }}'}}
  c: {uses: kit/noop_undoable, with: {n: '${{ steps.b.n + 1 }}'}}
  d: {uses: kit/noop_undoable, with: {n: '${{ steps.c.n + 1 }}'}}
  e: {uses: kit/noop_undoable, with: {n: '${{ steps.d.n + 1 }}'}}
";

fn map_of(step: &str, concurrency: u64) -> String {
    format!(
        "
plugins: {{kit: kit.wasm, rogue: rogue.wasm}}
concurrency: {concurrency}
inputs: {{items: array}}
steps:
  all:
    map: {{source: '${{{{ inputs.items }}}}', concurrency: {concurrency}, keep: false, steps: {{one: {step}}}}}
"
    )
}

fn items(count: u64) -> String {
    json!({"inputs": {"items": Vec::from_iter(0..count)}}).to_string()
}

pub fn run(fixture: &Fixture) -> Result<()> {
    let (quiet, noisy) = (fixture.add_tenant("quiet")?, fixture.add_tenant("noisy")?);
    let server = fixture.serve()?;
    fixture.deploy(&server, &quiet, "chain", CHAIN)?;
    fixture.deploy(
        &server,
        &noisy,
        "spin",
        &map_of("{uses: rogue/spin, timeout: 1h}", SPINNERS),
    )?;
    fixture.deploy(
        &server,
        &noisy,
        "map",
        &map_of("{uses: kit/echo, with: {n: '${{ item }}'}}", 64),
    )?;
    let mut client = server.connect(&quiet)?;
    time_runs(&mut client, 20)?;
    let alone = report("alone", time_runs(&mut client, SAMPLES)?);

    server
        .connect(&noisy)?
        .json("POST /v1/workflows/spin/runs", &items(SPINNERS))?;
    while server.metric("calls_in_flight")? < SPINNERS {
        std::thread::sleep(Duration::from_millis(50));
    }
    let (is_over, completed) = (AtomicBool::new(false), || {
        server.metric("step_events_total{event=\"run_complete\"}")
    });
    let before = completed()?;
    let times = std::thread::scope(|scope| {
        let maps = scope.spawn(|| keep_mapping(&server, &noisy, &is_over));
        let times = (|| {
            while completed()? == before && !maps.is_finished() {
                std::thread::sleep(Duration::from_millis(10));
            }
            time_runs(&mut server.connect(&quiet)?, SAMPLES)
        })();
        is_over.store(true, Ordering::SeqCst);
        maps.join().expect("it does not panic").and(times)
    })?;
    let beside = report("beside the noisy tenant", times);
    let elements = completed()? - before - 5 * SAMPLES as u64;
    println!(
        "p99 is {:.1} times as long; meanwhile the map did {elements} elements",
        beside / alone
    );
    ensure!(
        server.metric("calls_in_flight")? >= SPINNERS,
        "the spinning calls did not last"
    );
    ensure!(
        beside < 50.0 || beside < 5.0 * alone,
        "p99 must be under 50 ms, or under 5 times the quiet one"
    );
    Ok(())
}

/// Starts the map again whenever it ends.
fn keep_mapping(server: &Server, token: &str, is_over: &AtomicBool) -> Result<()> {
    let mut client = server.connect(token)?;
    let mut run = json!({"status": "succeeded"});
    while !is_over.load(Ordering::SeqCst) {
        run = match (run["status"].as_str(), run["id"].as_str()) {
            (Some("running"), Some(id)) => {
                client.json(&format!("GET /v1/runs/{id}?wait=1s"), "")?
            }
            (Some("succeeded"), _) => {
                client.json("POST /v1/workflows/map/runs", &items(ELEMENTS))?
            }
            _ => anyhow::bail!("the map did not succeed: {run}"),
        };
    }
    Ok(())
}

/// Milliseconds from each request to its run's result, one run at a time.
fn time_runs(client: &mut Client, count: usize) -> Result<Vec<f64>> {
    let time = |_| {
        let began = Instant::now();
        let run = client.json("POST /v1/workflows/chain/runs?wait=60s", "")?;
        ensure!(
            run["result"] == json!({"n": 5}),
            "a run did not succeed: {run}"
        );
        Ok(began.elapsed().as_secs_f64() * 1e3)
    };
    (0..count).map(time).collect()
}

/// Gives the p99.
fn report(when: &str, mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    let [p50, p99, most] =
        [50, 99, 100].map(|percent| times[(times.len() * percent).div_ceil(100) - 1]);
    println!(
        "{} runs {when}: p50 {p50:.1} ms, p99 {p99:.1} ms, longest {most:.1} ms",
        times.len()
    );
    p99
}
