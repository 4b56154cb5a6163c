//! What `kit/effect` left in a run's ledger, beside what it should have.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use super::cases::{Body, Case, State};
use crate::support::Project;

/// One run's folder under `ledger`.
pub struct Ledger(PathBuf);

impl Ledger {
    pub fn of(project: &Project, name: &str) -> Self {
        Self(project.path(&format!("ledger/{name}")))
    }

    pub fn create(&self) {
        fs::create_dir(&self.0).unwrap();
    }

    /// Each call as `phase path`, with its idempotency key.
    fn lines(&self) -> Vec<(String, String)> {
        let log = fs::read_to_string(self.0.join("log")).unwrap_or_default();
        let read = |line: &str| {
            let words: Vec<_> = line.split(' ').collect();
            (words[..2].join(" "), words[2].into())
        };
        log.lines().map(read).collect()
    }

    pub fn calls(&self) -> Vec<String> {
        self.lines().into_iter().map(|(call, _)| call).collect()
    }

    /// The path of each step whose effect is there, in alphabetical order.
    pub fn effects(&self) -> Vec<String> {
        let mut paths: Vec<_> = fs::read_dir(&self.0)
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .filter(|file| !file.ends_with("log"))
            .map(|file| fs::read_to_string(file).unwrap())
            .collect();
        paths.sort();
        paths
    }

    fn effect_of(&self, path: &str) -> PathBuf {
        let keys = BTreeMap::from_iter(self.lines());
        self.0.join(&keys[&format!("run {path}")])
    }

    /// Makes a step's undo fail, by putting a folder where it expects a file.
    pub fn break_undo(&self, path: &str) {
        let effect = self.effect_of(path);
        fs::remove_file(&effect).unwrap();
        fs::create_dir(effect).unwrap();
    }

    pub fn repair_undo(&self, path: &str) {
        let effect = self.effect_of(path);
        fs::remove_dir(&effect).unwrap();
        fs::write(effect, path).unwrap();
    }

    /// Checks the effects, and every call that was made before or after the upgrade.
    #[track_caller]
    pub fn assert_is(&self, expected: &Expected) {
        let mut effects = expected.effects.clone();
        effects.sort();
        let (calls, scopes) = (self.calls(), expected.body.scopes());
        assert_eq!(self.effects(), effects, "{:?}: {calls:#?}", self.0);
        // Elements of a map run side by side, so each is compared without the others.
        for scope in scopes {
            let is_seen = |call: &&String| {
                let mut others = scopes.iter().filter(|other| *other != scope);
                !others.any(|other| call.contains(other))
            };
            assert_eq!(
                Vec::from_iter(calls.iter().filter(is_seen)),
                Vec::from_iter(expected.calls.iter().filter(is_seen)),
                "{:?}",
                self.0
            );
        }
    }
}

/// The calls that a run should make, and the effects that they should leave.
pub struct Expected {
    body: Body,
    calls: Vec<String>,
    effects: Vec<String>,
}

impl Expected {
    /// From the run's start to its right end.
    pub fn of(case: Case) -> Self {
        let mut expected = Self::up_to_the_wait(case.body);
        let [before, slow, after, once, guarded] =
            ["before", "slow", "after", "once", "guarded"].map(|step| case.body.path(step));
        match (case.body, case.state) {
            (Body::Boundary, State::Backoff) => {
                expected.undo(&before);
                expected.run(&before);
                expected.finish();
            }
            (_, State::Waiting | State::Queued | State::Backoff | State::Halted) => {
                expected.finish()
            }
            (_, State::Calling) => {
                expected.call("run", &slow);
                expected.finish();
            }
            (_, State::Cancelled) => expected.roll_back(None),
            (Body::Boundary, State::Undoing) => {
                expected.run(&slow);
                expected.call("run", &after);
                expected.undo(&slow);
                expected.undo(&before);
                expected.run("last");
            }
            (_, State::Undoing | State::Stuck | State::Abandoned) => {
                expected.run(&slow);
                if case.body == Body::Spawn {
                    expected.run(&after);
                    expected.call("run", "last");
                } else {
                    expected.call("run", &after);
                }
                expected.roll_back((case.state == State::Stuck).then_some(&before));
                expected.roll_back(None);
            }
            (_, State::Once) => {
                expected.run(&slow);
                expected.run(&once);
                expected.roll_back(Some(&once));
            }
            (_, State::Guarded) => {
                expected.run(&slow);
                expected.call("run", &guarded);
                expected.call("compensate", &guarded);
                expected.roll_back(None);
            }
        }
        expected
    }

    pub fn up_to_the_wait(body: Body) -> Self {
        let mut expected = Self {
            body,
            calls: Vec::new(),
            effects: Vec::new(),
        };
        expected.run("first");
        if let [earlier, _, later] = body.scopes() {
            expected.run_scope(earlier);
            // It has two elements in progress, so the last one overtakes the one that waits.
            if body == Body::List {
                expected.run_scope(later);
            }
        }
        expected.run(&body.path("before"));
        expected
    }

    /// From the wait to a success.
    fn finish(&mut self) {
        self.run(&self.body.path("slow"));
        self.run(&self.body.path("after"));
        if let [_, _, later] = self.body.scopes()
            && self.body != Body::List
        {
            self.run_scope(later);
        }
        self.run("last");
    }

    pub fn roll_back(&mut self, except: Option<&String>) {
        for path in self.effects.clone().iter().rev() {
            if Some(path) != except {
                self.undo(path);
            }
        }
    }

    fn run_scope(&mut self, scope: &str) {
        for step in ["before", "slow", "after"] {
            self.run(&format!("{scope}{step}"));
        }
    }

    fn run(&mut self, path: &str) {
        self.call("run", path);
        self.effects.push(path.into());
    }

    fn undo(&mut self, path: &str) {
        self.call("undo", path);
        self.effects.retain(|effect| effect != path);
    }

    /// A call that leaves no effect of its own.
    fn call(&mut self, phase: &str, path: &str) {
        self.calls.push(format!("{phase} {path}"));
    }
}
