//! Journals that releases wrote, with a digest of what each record gave. They must replay the same.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use backstitch_machine::{
    Change, Command, Evaluation, Function, Machine, Notice, Output, Record, Setup,
};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::case::{Case, chaos, handovers};
use crate::sim::{plan, twins};

const FILE: &str = "traces.jsonl.gz";
const SEEDS: u64 = 900;

/// Runs in one workflow in ten. It spends each record's budget of polls, so a change in how
/// often tasks are polled moves its events to other records.
const BUSY_STEP: &str = r#"{"recurse": {"max_iterations": 3000, "steps": {"s": {"collect": 1}}}}"#;

#[derive(Serialize, Deserialize)]
struct Trace {
    seed: u64,
    files: Vec<(String, String)>,
    setup: Setup,
    records: Vec<(Record, String)>,
}

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/compatibility")
}

fn describe_command(command: &Command) -> Value {
    match command {
        Command::Call(call) => {
            let function = match &call.function {
                Function::Run => json!("run"),
                Function::Wrap(bodies) => json!({"wrap": bodies}),
                Function::Compensate(reason) => json!({"compensate": reason}),
                Function::Undo(result) => json!({"undo": result}),
            };
            let (args, options) = (&call.arguments.args, &call.arguments.options);
            let place = json!([call.path, call.key, call.attempt, call.is_backward]);
            json!([call.target, function, args, options, call.context, place])
        }
        Command::Evaluate(Evaluation::Expressions(sources), variables) => {
            json!([sources, variables])
        }
        Command::Evaluate(Evaluation::Template(text, escapes), variables) => {
            json!([text, escapes, variables])
        }
        Command::Fetch(fetch) => json!([fetch.zones, fetch.positions]),
        Command::List(limit) => json!(limit),
        Command::Listen(id) => json!(id),
    }
}

/// Fields are picked by name, so that a new one changes no digest.
fn describe(run: &Machine, output: &Output) -> Value {
    let commands = output.commands.iter();
    let commands = commands.map(|(ticket, command)| json!([ticket, describe_command(command)]));
    let changes = output.changes.iter().map(|change| match change {
        Change::AddEffect(effect) => json!([effect.position, effect.zones]),
        Change::RemoveEffect(position) => json!(position),
        Change::Unlisten(id) => json!(id),
    });
    let events = output.notices.iter().filter_map(|notice| match notice {
        Notice::Step(it) => Some(json!([
            it.seq, it.event, it.step, it.attempt, it.time, it.args, it.result, it.error
        ])),
        _ => None,
    });
    let report = run.report();
    let errors = (report.errors.iter()).map(|it| json!([it.step, it.phase, it.failure]));
    let outstanding = (report.outstanding.iter()).map(|it| json!([it.step, it.why]));
    let waiting = (report.waiting.iter()).map(|it| json!([it.step, it.correlation_id]));
    json!({
        "commands": Value::from_iter(commands),
        "changes": Value::from_iter(changes),
        "events": Value::from_iter(events),
        "abandoned": output.abandoned,
        "status": report.status,
        "result": report.result,
        "errors": Value::from_iter(errors),
        "outstanding": Value::from_iter(outstanding),
        "waiting": Value::from_iter(waiting),
        "wake_at": run.wake_at(),
    })
}

fn digest(description: &Value) -> String {
    hex::encode(&Sha256::digest(description.to_string())[..4])
}

#[test]
#[ignore = "it writes to the repository"]
fn record_the_traces() {
    let path = fixtures().join(env!("CARGO_PKG_VERSION")).join(FILE);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    let file = File::create_new(path).expect("a release's fixtures never change");
    let mut file = GzEncoder::new(file, Compression::best());
    for seed in 0..SEEDS {
        let mut case = Case::new(seed, 20);
        if seed % 30 < 3 {
            case = case.with_step("busy", serde_json::from_str(BUSY_STEP).unwrap());
        }
        let mut sim = case.sim(case.setup());
        match seed % 4 {
            0 => case.live(&mut sim, |_| (), |_, _| ()),
            1 => case.live(&mut sim, handovers(seed), |_, _| ()),
            _ => case.live(&mut sim, chaos(seed), |_, _| ()),
        };
        let mut run = Machine::new(sim.run.plan().clone(), case.setup());
        let records = sim.journal.into_iter().map(|record| {
            let output = run.apply(record.clone()).unwrap();
            (record, digest(&describe(&run, &output)))
        });
        let trace = Trace {
            seed,
            records: records.collect(),
            setup: case.setup(),
            files: case.workflow.files,
        };
        writeln!(file, "{}", serde_json::to_string(&trace).unwrap()).unwrap();
    }
    file.finish().unwrap();
}

/// Gives `visit` each trace of each release, with the words that name it.
fn each_trace(mut visit: impl FnMut(Trace, String)) {
    let folders = fs::read_dir(fixtures()).unwrap();
    let releases = folders.map(|entry| entry.unwrap().path());
    let mut replayed = 0;
    for release in releases.filter(|path| path.is_dir()) {
        let file = GzDecoder::new(File::open(release.join(FILE)).unwrap());
        for line in BufReader::new(file).lines() {
            let trace: Trace = serde_json::from_str(&line.unwrap()).unwrap();
            let name = format!("{release:?}, seed {}", trace.seed);
            visit(trace, name);
            replayed += 1;
        }
    }
    assert!(replayed >= SEEDS);
}

/// Replays a trace, and calls `after_record` with the machine before it is compared.
fn replay(trace: Trace, name: &str, mut after_record: impl FnMut(&mut Machine, &Setup)) {
    let mut run = Machine::new(plan(&trace.files), trace.setup.clone());
    let (records, digests): (Vec<_>, Vec<_>) = trace.records.into_iter().unzip();
    for (at, (record, expected)) in records.iter().zip(digests).enumerate() {
        let place = format!("{name}, record {}", at + 1);
        let output = twins::apply(&mut run, &trace.setup, &records[..at], record).expect(&place);
        after_record(&mut run, &trace.setup);
        let given = describe(&run, &output);
        assert_eq!(digest(&given), expected, "{place} now gives {given:#}");
    }
}

#[test]
fn every_release_s_journals_replay_as_they_did() {
    each_trace(|trace, name| replay(trace, &name, |_, _| ()));
}

#[test]
fn they_replay_the_same_with_a_snapshot_after_each_record() {
    let (mut formats, mut hash) = (BTreeSet::new(), Sha256::new());
    each_trace(|trace, name| {
        let is_hashed = name.contains("0.1.0");
        replay(trace, &name, |run, setup| {
            let snapshot = twins::restart(run, setup);
            formats.insert(snapshot.split(' ').next().unwrap().to_owned());
            if is_hashed {
                hash.update(snapshot);
            }
        });
    });
    assert_eq!(
        (Vec::from_iter(formats), hex::encode(&hash.finalize()[..8])),
        (vec!["snapshot-1".to_owned()], "a4f352372429688a".to_owned()),
        "what a snapshot holds has changed: raise FORMAT in snapshot.rs, and then update this"
    );
}
