//! Drives each run that a release left unfinished to its right end.

use serde_json::{Value, json};

use super::actor::Actor;
use super::cases::{self, Body, Case, State};
use super::ledger::{Expected, Ledger};
use super::site::{FOLDER, Installation, Store, body_run_id};
use super::workflows::{OLD_TEXT, WORD};
use super::{in_parallel, releases};
use crate::support::node::{Client, text};
use crate::support::{Project, eventually};

#[test]
fn runs_that_a_release_left_on_sqlite_end_as_they_should() {
    finish_every_release(Store::Sqlite);
}

#[test]
fn runs_that_a_release_left_on_postgres_end_as_they_should() {
    finish_every_release(Store::Postgres);
}

fn finish_every_release(store: Store) {
    for release in releases() {
        let site = Installation::restore(store, &release.join(FOLDER));
        let project = &site.project;
        // A server would take up the command's runs too, so it comes last.
        finish_all(project, Actor::Command(&site));

        let (node, token) = (project.serve(&site.store()), project.read("token"));
        finish_all(project, Actor::Tenant(node.client(&token)));
        follow_the_schedule(project, node.client(&token));
        assert_eq!(node.metric("runs_set_aside"), 0);
        node.stop();
    }
}

fn finish_all(project: &Project, actor: Actor<'_>) {
    finish_the_file_runs(project, actor);
    let runs = actor.runs();
    in_parallel(Body::ALL, |body| {
        for case in Case::all(actor.owner(), body) {
            let (id, status) = (case.id(), case.stored_status());
            let run = runs.iter().find(|run| run["id"] == id).expect(&id);
            // A server has begun to move these.
            let is_moving = ["running", "rolling_back"].contains(&status);
            if !(is_moving && matches!(actor, Actor::Tenant(_))) {
                assert_eq!(run["status"], status, "{id}");
            }
            finish(actor, case, &Ledger::of(project, &id));
        }
    });
}

fn finish(actor: Actor<'_>, case: Case, ledger: &Ledger) {
    let run = drive(actor, case, ledger);
    assert_is_the_right_end(case, &run);
    let mut expected = Expected::of(case);
    ledger.assert_is(&expected);

    // Its undo log now has entries that each of the two releases wrote.
    if case.state == State::Calling {
        assert_has_status(&actor.undo(&case.id(), &[]), "undone");
        expected.roll_back(None);
        ledger.assert_is(&expected);
    }
}

/// Does what a person would to bring the run to its end, and gives it as it is then.
fn drive(actor: Actor<'_>, case: Case, ledger: &Ledger) -> Value {
    let id = case.id();
    let body_run = || body_run_id(case, |id| actor.show(id));
    let run = match case.state {
        State::Waiting => {
            let attached = actor.attach(&case.body.name(), &id, Some(&case.lock()));
            assert_has_status(&attached, "halted");
            ledger.assert_is(&Expected::up_to_the_wait(case.body));
            actor.answer(&id, json!({}))
        }
        State::Queued => {
            assert_has_status(&actor.recover(&id), "halted");
            // The command waits for the runs that it spawned, but a request does not.
            if let Actor::Tenant(client) = actor {
                client.wait(&body_run());
            }
            actor.answer(&id, json!({}))
        }
        // The body runs anew, and so asks again.
        State::Backoff if case.body == Body::Boundary => {
            assert_has_status(&actor.recover(&id), "halted");
            actor.answer(&id, json!({}))
        }
        State::Calling | State::Backoff => actor.recover(&body_run()),
        State::Halted => actor.resume(&id),
        State::Undoing | State::Guarded => return actor.recover(&id),
        State::Cancelled | State::Abandoned => return actor.undo(&id, &[]),
        State::Stuck => {
            let jammed = case.body.path("before");
            let named = match case.body {
                Body::Spawn => "body",
                _ => &jammed,
            };
            assert_is_stuck_on(&actor.undo(&id, &[]), named, "undo_failed");
            ledger.repair_undo(&jammed);
            return actor.undo(&id, &[]);
        }
        State::Once => {
            let path = case.body.path("once");
            assert_is_stuck_on(&actor.recover(&id), &path, "in_doubt");
            return actor.undo(&id, &[&path]);
        }
    };
    if case.body != Body::Spawn {
        return run;
    }
    assert_eq!(run["result"], "after", "{run:#}");
    actor.answer(&format!("{id}-end"), json!({}))
}

fn assert_is_the_right_end(case: Case, run: &Value) {
    use State::*;
    let assert_gave = |result: Value| {
        assert_has_status(run, "succeeded");
        assert_eq!(run["result"], result, "{run:#}");
    };
    let assert_failed = |step: &str, code: &str| {
        assert_has_status(run, "failed");
        assert_eq!(run["errors"][0]["step"], step, "{run:#}");
        assert_eq!(run["errors"][0]["code"], code, "{run:#}");
    };
    match (case.body, case.state) {
        (body, Waiting | Queued | Calling | Backoff | Halted) => assert_gave(body.result()),
        (_, Cancelled) => assert_has_status(run, "undone"),
        (Body::Boundary, Undoing) => assert_gave(json!("recovered")),
        (Body::Spawn, Undoing | Stuck) => assert_failed("last", "failed"),
        (body, Undoing | Stuck | Abandoned) => assert_failed(&body.path("after"), "failed"),
        (body, Once) => assert_failed(&body.path("once"), "interrupted"),
        (body, Guarded) => assert_failed(&body.path("guarded"), "interrupted"),
    }
}

/// These are pinned to the `file` plugin of their release, which may have been rebuilt since.
fn finish_the_file_runs(project: &Project, actor: Actor<'_>) {
    let read = |id: &str| ["text", "lines"].map(|name| project.read(&format!("data/{id}/{name}")));
    let written = ["new text".to_owned(), format!("{OLD_TEXT}one more")];
    let [kept, undone] = cases::file_runs(actor.owner());
    for id in [&kept, &undone] {
        assert_has_status(&actor.attach("files", id, None), "halted");
        assert_eq!(read(id), written);
    }

    assert_has_status(&actor.answer(&kept, json!({})), "succeeded");
    assert_eq!(read(&kept), written);
    assert_eq!(project.read(&format!("data/{kept}/word")), WORD);

    assert_has_status(&actor.answer(&undone, json!({"fail": true})), "failed");
    assert_eq!(read(&undone), [OLD_TEXT; 2]);
}

/// The stored tick's run holds the next tick back, which starts once that run has ended.
fn follow_the_schedule(project: &Project, client: Client<'_>) {
    let ticks = || {
        let page = client.get("/v1/runs?workflow=tick").ok();
        let runs = page["runs"].as_array().unwrap().iter().rev();
        Vec::from_iter(runs.map(|run| text(&run["id"]).to_owned()))
    };
    let stored = ticks();
    assert!(
        matches!(&stored[..], [id] if id.starts_with("tick@2020-")),
        "{stored:?}"
    );
    for turn in 0..2 {
        let id = eventually("the tick starts", || ticks().get(turn).cloned());
        assert_has_status(&client.wait(&id), "halted");
        let path = format!("/v1/runs/{id}/resume?wait=200s");
        let run = client.post(&path, json!({"payload": 1})).ok();
        assert_eq!(format!("tick@{}", text(&run["result"])), id);
        assert_eq!(Ledger::of(project, "tick").effects().len(), turn + 1);
    }
}

#[track_caller]
fn assert_has_status(run: &Value, status: &str) {
    assert_eq!(run["status"], status, "{run:#}");
}

#[track_caller]
fn assert_is_stuck_on(run: &Value, step: &str, why: &str) {
    assert_has_status(run, "stuck");
    let outstanding = run["outstanding"].as_array().unwrap().iter();
    let outstanding = outstanding.map(|item| (text(&item["step"]), text(&item["why"])));
    assert_eq!(Vec::from_iter(outstanding), [(step, why)], "{run:#}");
}
