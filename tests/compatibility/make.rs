//! Leaves runs unfinished in a store of each kind, for later releases to finish.

use std::fs;
use std::process::Command;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::cases::{self, Body, Case, GRANTS, Owner, State};
use super::ledger::{Expected, Ledger};
use super::site::{FOLDER, Installation, Store, body_run_id, step};
use super::workflows::{self, OLD_TEXT, WORD};
use super::{in_parallel, this_release};
use crate::support::node::text;
use crate::support::{Output, Process, Project, eventually, test_plugin};

/// Timers are absolute, so the stores are written at this time. Any later clock finds them due.
const LONG_AGO: &str = "2020-01-01T00:00:00Z";

#[test]
#[ignore = "it writes to the repository"]
fn make_the_fixtures() {
    let folder = this_release().join(FOLDER);
    assert!(!folder.exists(), "a release's fixtures never change");
    let mut files = Vec::from_iter(
        workflows::all()
            .into_iter()
            .map(|(name, text)| (name, text.into_bytes())),
    );
    files.push(("kit.wasm".into(), fs::read(test_plugin("kit")).unwrap()));

    let sites = [Store::Sqlite, Store::Postgres].map(|store| {
        let site = Installation::new(store);
        for (name, content) in &files {
            site.project.write(name, content);
        }
        fill(&site);
        site
    });
    fs::create_dir(&folder).unwrap();
    for (name, content) in files {
        fs::write(folder.join(name), content).unwrap();
    }
    sites.iter().for_each(|site| site.save(&folder));
}

fn fill(site: &Installation) {
    site.project.write("word", WORD);
    let command = FixtureWriter {
        site,
        owner: Owner::Command,
        variables: clock_set_back(),
    };
    // A server would take up the command's runs too, so it goes first.
    fill_for_the_tenant(&command);
    command.leave_the_file_runs();
    for case in Body::ALL
        .into_iter()
        .flat_map(|body| Case::all(Owner::Command, body))
    {
        let holder = command.prepare(case);
        command.enter_state(case, &holder);
        assert!(command.is_in_its_state(case, &holder), "{case:?}");
    }
}

fn fill_for_the_tenant(operator: &FixtureWriter) {
    let project = &operator.site.project;
    let added = operator.run(&format!("tenant add acme --key-file key {GRANTS}"));
    let token = added.exits(0).stdout.trim().to_owned();
    project.write("token", &token);
    let mut server = operator.start("serve --listen 127.0.0.1:0 --key-file key");
    server.await_stderr("\"listening\"");
    let url = eventually("the line is whole", || {
        let log = server.stderr();
        let line = log.lines().find(|line| line.contains("\"listening\""))?;
        Some(text(&serde_json::from_str::<Value>(line).ok()?["url"]).to_owned())
    });
    let mut variables = operator.variables.clone();
    variables.extend([("BACKSTITCH_SERVER", url), ("BACKSTITCH_TOKEN", token)]);
    let tenant = FixtureWriter {
        site: operator.site,
        owner: Owner::Tenant,
        variables,
    };

    Ledger::of(project, "tick").create();
    let others = ["files".into(), "tick".into()];
    for name in Body::ALL.map(Body::name).into_iter().chain(others) {
        tenant.run(&format!("deploy {name}.yaml")).exits(0);
    }
    tenant.leave_the_file_runs();
    eventually("a tick's run waits", || {
        let runs = tenant.run("runs --workflow tick --status halted --json");
        runs.exits(0).stdout.contains("tick@2020").then_some(())
    });

    // One kill must find all of the slow calls in flight, so they are let go together at the end.
    let mut slow = Vec::new();
    for case in Body::ALL
        .into_iter()
        .flat_map(|body| Case::all(Owner::Tenant, body))
    {
        let holder = tenant.prepare(case);
        match case.state {
            State::Calling | State::Undoing | State::Once | State::Guarded => {
                slow.push((case, holder));
            }
            _ => tenant.enter_state(case, &holder),
        }
    }
    in_parallel(&slow, |(case, holder)| {
        tenant.enter_state(*case, holder);
    });
    for (case, holder) in &slow {
        assert!(tenant.is_in_its_state(*case, holder), "{case:?}");
    }
    server.kill();
}

/// The variables with which `faketime` would run a program at `LONG_AGO`. Its own process would
/// stand between ours and the kill.
fn clock_set_back() -> Vec<(&'static str, String)> {
    let project = Project::new();
    let mut ask = Command::new("faketime");
    ask.args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]);
    let library = project.spawn(&mut ask).wait().exits(0).stdout;
    let since = Timestamp::now().duration_since(LONG_AGO.parse().unwrap());
    vec![
        ("LD_PRELOAD", library.trim().into()),
        ("FAKETIME", format!("-{}", since.as_secs())),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ("NO_FAKE_STAT", "1".into()),
    ]
}

/// Runs the command as one owner.
struct FixtureWriter<'a> {
    site: &'a Installation,
    owner: Owner,
    variables: Vec<(&'static str, String)>,
}

impl FixtureWriter<'_> {
    fn start(&self, words: &str) -> Process {
        let Installation { project, .. } = self.site;
        let mut command = project.command(&format!("{words} {}", self.site.store()));
        project.spawn(command.envs(self.variables.clone()))
    }

    #[track_caller]
    fn run(&self, words: &str) -> Output {
        self.start(words).wait()
    }

    #[track_caller]
    fn show(&self, id: &str) -> Value {
        self.run(&format!("show {id} --json")).exits(0).json()
    }

    fn answer(&self, correlation_id: &str, payload: Value) -> Process {
        self.start(&format!(
            "resume --correlation {correlation_id} --payload {payload}"
        ))
    }

    fn await_status(&self, id: &str, status: &str) {
        eventually(&format!("{id} is {status}"), || {
            let shown = self.run(&format!("show {id} --json"));
            (shown.code == Some(0) && shown.json()["status"] == status).then_some(())
        });
    }

    fn leave_the_file_runs(&self) {
        for id in cases::file_runs(self.owner) {
            for name in ["text", "lines"] {
                let path = format!("data/{id}/{name}");
                self.site.project.write(&path, OLD_TEXT);
            }
            self.run(&cases::start(self.owner, "files", &id, None))
                .exits(3);
        }
    }

    /// How long a slow call takes: time enough for the kill, which CI then waits out in the repeat.
    fn slow_ms(&self) -> u64 {
        match self.owner {
            Owner::Command => 2000,
            Owner::Tenant => 8000,
        }
    }

    /// Takes the run to the last place where it waits. Gives the id of the run that holds the body.
    fn prepare(&self, case: Case) -> String {
        let (id, ledger) = (case.id(), Ledger::of(&self.site.project, &case.id()));
        ledger.create();
        let process = self.start(&cases::start(
            self.owner,
            &case.body.name(),
            &id,
            Some(&case.lock()),
        ));
        if case.state == State::Queued {
            self.await_status(&id, "queued");
            return id;
        }
        process.wait().exits(3);
        let holder = body_run_id(case, |id| self.show(id));
        self.await_status(&holder, "halted");
        ledger.assert_is(&Expected::up_to_the_wait(case.body));
        if case.state == State::Stuck {
            ledger.break_undo(&case.body.path("before"));
        }
        if let (Body::Spawn, State::Undoing | State::Stuck) = (case.body, case.state) {
            let undo_ms = self.slow_ms() * u64::from(case.state == State::Undoing);
            self.answer(&id, json!({"undo_ms": undo_ms}))
                .wait()
                .exits(0);
        }
        holder
    }

    /// Takes the run into its state, and kills the command that took it there.
    fn enter_state(&self, case: Case, holder: &str) {
        let (id, ms) = (case.id(), self.slow_ms());
        let answer = |payload| Some(self.answer(&id, payload));
        let process = match (case.body, case.state) {
            (_, State::Waiting | State::Queued) => None,
            (_, State::Calling) => answer(json!({"run_ms": ms})),
            (Body::Boundary, State::Backoff) => {
                answer(json!({"flaky": [{"do": "failed", "code": "busy"}]}))
            }
            (_, State::Backoff) => answer(json!({"flaky": ["failed", "done"]})),
            (_, State::Halted) => answer(json!({"flaky": ["halt"]})),
            (_, State::Once) => answer(json!({"once_ms": ms})),
            (_, State::Guarded) => answer(json!({"guarded_ms": ms})),
            (Body::Spawn, State::Undoing | State::Stuck) => {
                Some(self.answer(&format!("{id}-end"), json!({"fail": true})))
            }
            (_, State::Stuck) => answer(json!({"fail": true})),
            (_, State::Undoing) => answer(json!({"fail": true, "undo_ms": ms})),
            (_, State::Abandoned) => {
                let process = answer(json!({"fail": true, "undo_ms": 2000}));
                eventually("the slow undo starts", || {
                    let shown = self.show(&id);
                    let slow = step(&shown, &case.body.path("slow"));
                    (slow["last_event"] == "undo_start").then_some(())
                });
                self.run(&format!("cancel {id}")).exits(0);
                process
            }
            (body, State::Cancelled) => {
                self.run(&format!("cancel {id}")).exits(0);
                if body == Body::Spawn {
                    self.run(&format!("cancel {holder}")).exits(0);
                }
                None
            }
        };
        eventually(&format!("{id} is in its state"), || {
            self.is_in_its_state(case, holder).then_some(())
        });
        drop(process);
    }

    fn is_in_its_state(&self, case: Case, holder: &str) -> bool {
        let shown = self.show(holder);
        let status = match case.body {
            Body::Spawn => self.show(&case.id())["status"].take(),
            _ => shown["status"].clone(),
        };
        let calls = Ledger::of(&self.site.project, &case.id()).calls();
        let is_at = |name, event: &str| step(&shown, &case.body.path(name))["last_event"] == event;
        let is_in = |name| {
            is_at(name, "run_start") && calls.contains(&format!("run {}", case.body.path(name)))
        };
        status == case.stored_status()
            && match (case.body, case.state) {
                (_, State::Calling) => is_in("slow"),
                (_, State::Once) => is_in("once"),
                (_, State::Guarded) => is_in("guarded"),
                (Body::Boundary, State::Backoff) => {
                    step(&shown, "body")["last_event"] == "run_retry"
                }
                (_, State::Backoff) => is_at("flaky", "run_retry"),
                (_, State::Halted) => is_at("flaky", "run_halt"),
                (_, State::Undoing) => is_at("slow", "undo_start"),
                _ => true,
            }
    }
}
