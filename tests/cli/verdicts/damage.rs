//! A damaged run can be cancelled, and then holds nothing.

use serde_json::json;

use crate::support::Project;

const LOCKED: &str = "
    lock: account
    steps:
      hold: {uses: kit/script, with: {undo: [failed]}}
      ask: {interrupt: {correlation_id: order-17}, wait_for: hold}
";

const JOURNAL: &str = "UPDATE journal SET lines = 'rot' WHERE upto > 0";

#[test]
fn cancelling_frees_the_lock_and_the_correlation_id_whatever_is_damaged() {
    for (is_stuck, damage) in [
        (false, JOURNAL),
        (false, "UPDATE journal SET lines = 'rot' WHERE upto = 0"),
        (false, "UPDATE runs SET pin = 'rot'"),
        (false, "DELETE FROM journal"),
        (true, JOURNAL),
        (true, "UPDATE effects SET effect = 'rot'"),
    ] {
        for project in Project::on_each_store(LOCKED) {
            project.run("run main.yaml --id one").exits(3);
            if is_stuck {
                project.run("undo one").exits(4);
            }
            project.run_sql(damage);
            let run = project.run("cancel one --json").exits(0).json();
            assert_eq!(run["status"], "cancelled", "{damage}");
            let errors = run["errors"].as_array().unwrap();
            assert_eq!(errors.last().unwrap()["code"], "damaged", "{damage}");
            assert_eq!(project.show("one")["status"], "cancelled");
            project.run("undo one").exits(2).says("damaged");

            project.run("run main.yaml --id two").exits(3);
            let answered = project.run("resume --correlation order-17 --payload 1 --json");
            assert_eq!(answered.exits(0).json()["id"], "two");
        }
    }
}

#[test]
fn a_server_starts_the_run_that_queued_behind_a_damaged_one() {
    for project in Project::on_each_store(LOCKED) {
        let token = project.add_tenant("acme");
        let node = project.serve("");
        let acme = node.client(&token);
        acme.deploy("w", LOCKED);
        acme.finish("w", "one", json!({}));
        node.await_metric("runs_in_memory", 0);
        project.run_sql(JOURNAL);
        assert_eq!(acme.start("w", "two", json!({}))["status"], "queued");
        let refused = acme.post("/v1/runs/one/undo", json!({})).is(500);
        refused.says("cancelling it frees its lock");
        acme.run("cancel one").exits(0).says("damaged");
        acme.await_status("two", "halted");
        assert_eq!(acme.wait("one")["status"], "cancelled");
    }
}
