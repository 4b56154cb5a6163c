//! Deployed workflows that start by themselves.

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::Cluster;
use crate::support::node::*;
use crate::support::{Project, eventually};

const SKIPPED: &str = "skipped a tick, since the last one's run is unfinished";

fn every_second(overlap: &str, steps: &str) -> String {
    format!("{{schedule: {{cron: '* * * * * *', overlap: {overlap}}}, steps: {steps}}}")
}

/// The ticks of the workflow that have runs, oldest first, once there are `count`.
fn await_ticks(client: Client<'_>, workflow: &str, count: usize) -> Vec<Timestamp> {
    eventually("it has ticked", || {
        let page = client
            .get(&format!("/v1/runs?workflow={workflow}&limit=1000"))
            .ok();
        let tick =
            |run: &serde_json::Value| text(&run["id"]).split_once('@').unwrap().1.parse().unwrap();
        let ticks: Vec<_> = page["runs"]
            .as_array()
            .unwrap()
            .iter()
            .rev()
            .map(tick)
            .collect();
        (ticks.len() >= count).then_some(ticks)
    })
}

#[track_caller]
fn assert_unbroken(ticks: &[Timestamp]) {
    let is_next =
        |pair: &[Timestamp]| pair[1].duration_since(pair[0]) == SignedDuration::from_secs(1);
    assert!(ticks.windows(2).all(is_next), "{ticks:?}");
}

#[test]
fn each_tick_starts_one_run_through_a_kill_and_a_deployment() {
    let cluster = Cluster::new("");
    let [one, two, three] = [(); 3].map(|()| cluster.node("&lease=2s"));
    let acme = three.client(&cluster.token);
    let workflow = |version| {
        format!(
            "
            inputs: {{version: integer}}
            schedule: {{cron: '* * * * * *', timezone: Asia/Kolkata, inputs: {{version: {version}}}}}
            return: ['${{{{ inputs.version }}}}', '${{{{ context.scheduled_at }}}}']
            "
        )
    };
    acme.deploy("w", &workflow(1));
    await_ticks(acme, "w", 2);
    one.process.kill();
    two.client(&cluster.token).deploy("w", &workflow(2));
    let ticks = await_ticks(acme, "w", await_ticks(acme, "w", 0).len() + 2);
    assert_unbroken(&ticks);
    for (tick, version) in [(ticks[0], 1), (ticks[ticks.len() - 1], 2)] {
        assert_eq!(
            acme.wait(&format!("w@{tick}"))["result"],
            json!([version, tick.to_string()])
        );
    }

    acme.deploy("w", "return: 3");
    eventually("the schedule ends", || {
        (cluster.count("schedules WHERE next IS NULL") == 1).then_some(())
    });
}

#[test]
fn a_tick_skips_or_waits_for_an_unfinished_run_or_a_quota() {
    let project = Project::new();
    let tokens = ["acme", "poor --max-active-runs 1"].map(|words| project.add_tenant(words));
    let node = project.serve("");
    let (acme, poor) = (node.client(&tokens[0]), node.client(&tokens[1]));
    let cases = [(acme, "queue"), (poor, "allow"), (acme, "skip")];
    for (client, overlap) in cases {
        client.deploy(overlap, &every_second(overlap, "{ask: {interrupt: {}}}"));
    }
    eventually("ticks are skipped", || {
        (node.logged(SKIPPED).len() >= 2).then_some(())
    });
    for (client, overlap) in cases {
        let ticks = await_ticks(client, overlap, 1);
        assert_eq!(ticks.len(), 1, "{overlap}");
        client
            .post(
                &format!("/v1/runs/{overlap}@{}/cancel", ticks[0]),
                json!({}),
            )
            .ok();
        let gap = await_ticks(client, overlap, 2)[1]
            .duration_since(ticks[0])
            .as_secs();
        assert_eq!(gap == 1, overlap != "skip", "{overlap}: {gap}");
    }
}

#[test]
fn after_an_outage_only_the_latest_of_the_missed_ticks_starts() {
    let project = Project::new();
    let token = project.add_tenant("acme");
    let node = project.serve("");
    node.client(&token)
        .deploy("w", "{schedule: {cron: '0 0 1 1 *'}, return: 1}");
    node.stop();
    let long_ago: Timestamp = "2020-06-01T00:00Z".parse().unwrap();
    project.run_sql(&format!(
        "UPDATE schedules SET next = {}",
        long_ago.as_microsecond()
    ));

    let node = project.serve("");
    let new_year: Timestamp = Timestamp::now()
        .strftime("%Y-01-01T00:00Z")
        .to_string()
        .parse()
        .unwrap();
    assert_eq!(await_ticks(node.client(&token), "w", 1), [new_year]);
    assert_eq!(
        node.logged("missed ticks")[0]["from"],
        "2021-01-01T00:00:00Z"
    );
}

#[test]
fn check_and_deploy_warn_of_a_pattern_that_vixie_cron_reads_otherwise() {
    let project = Project::with("{schedule: {cron: '0 0 */2 * MON'}, steps: {a: {collect: 1}}}");
    project
        .run("check main.yaml")
        .exits(0)
        .says("warning")
        .says("`+MON`");

    let token = project.add_tenant("acme");
    let node = project.serve("");
    let mut deploy = project.command(&format!("deploy main.yaml --server {}", node.url));
    let deployed = project.spawn(deploy.env("BACKSTITCH_TOKEN", token)).wait();
    deployed.exits(0).says("Vixie cron").says("`+MON`");
}
