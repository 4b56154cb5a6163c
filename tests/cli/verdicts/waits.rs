//! Nothing waits for ever by accident.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::support::{Project, eventually};

/// A time of day that a test can set. The monotonic clock is left alone.
struct Clock<'a>(&'a Project);

impl Clock<'_> {
    fn set(&self, offset: &str) {
        self.0.write("next", format!("{offset}\n"));
        fs::rename(self.0.path("next"), self.0.path("clock")).unwrap();
    }

    fn variables(&self) -> [(&'static str, String); 4] {
        let mut ask = Command::new("faketime");
        let asked = ask
            .args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"])
            .output();
        let library = asked.expect("`cargo xtask test tools` installs faketime");
        let file = self.0.path("clock").display().to_string();
        [
            (
                "LD_PRELOAD",
                String::from_utf8_lossy(&library.stdout).trim().into(),
            ),
            ("FAKETIME_TIMESTAMP_FILE", file),
            ("FAKETIME_NO_CACHE", "1".into()),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ]
    }
}

#[test]
fn a_clock_that_is_set_back_freezes_no_retry() {
    let project = Project::new();
    let (token, clock) = (project.add_tenant("acme"), Clock(&project));
    clock.set("+1d");
    let node = project.serve_with("", &clock.variables());
    let acme = node.client(&token);
    acme.deploy(
        "w",
        "
        inputs: {ms: integer}
        steps:
          ask: {interrupt: {}}
          flaky: {uses: kit/script, with: {run: [{do: retry, after_ms: '${{ inputs.ms }}'}, done]}, wait_for: ask}
        ",
    );
    let answer = |id| acme.post(&format!("/v1/runs/{id}/resume"), json!({"payload": 1}));
    // These begin to wait before the clock is set back, in the store and in memory, and after it.
    for (id, ms) in [("parked", 4000), ("awake", 1500), ("later", 10)] {
        acme.finish("w", id, json!({"ms": ms}));
    }
    for id in ["parked", "awake"] {
        answer(id).ok();
        eventually("it backs off", || {
            let events = acme.get(&format!("/v1/runs/{id}/events?follow=false"));
            events.text.contains("run_retry").then_some(())
        });
    }
    clock.set("+0");
    answer("later").ok();
    for id in ["parked", "awake", "later"] {
        assert_eq!(acme.wait(id)["status"], "succeeded", "{id}");
    }
}

#[test]
fn a_written_max_delay_bounds_a_wait_that_a_service_asks_for() {
    let project = Project::with(
        "
        steps:
          a:
            uses: kit/script
            with: {run: [{do: failed, details: {retry_after_ms: 31536000000}}, done]}
            retry: {max_delay: 10ms}
        ",
    );
    project.run("run main.yaml").exits(0);
}

#[test]
fn a_source_that_repeats_its_cursor_and_its_items_fails() {
    let project = Project::with(
        "
        steps:
          each:
            map:
              pages: {uses: kit/script, with: {value: {items: [1], next: last}}}
              steps: {add: {uses: kit/effect, with: {dir: /ledger}}}
        ",
    );
    let ended = project.run("run main.yaml LEDGER").exits(1);
    ended.says("the same `items` and `next`");
    assert!(project.effects().is_empty());
}
