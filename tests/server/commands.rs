//! The command, with `--server`.

use rustix::process::Signal;
use serde_json::json;

use crate::support::Project;
use crate::support::node::*;

const ORDER: &str = "
    inputs: {zip: string, count: {type: integer, default: 1}}
    steps:
      reserve: {uses: kit/effect, with: {dir: /ledger}}
      approve: {interrupt: {correlation_id: 'zip-${{ inputs.zip }}'}, wait_for: reserve}
      note: {debug: 'approved: ${{ steps.approve }}'}
    return: ${{ [inputs.zip, inputs.count, steps.approve] }}
";

#[test]
fn the_command_does_on_a_server_what_it_does_locally() {
    let project = Project::with(ORDER);
    let token = project.add_tenant("acme LEDGER");
    let node = project.serve("");
    let acme = node.client(&token);

    let halted = acme
        .run("run main.yaml -i zip=01234 -i count=2 --json")
        .exits(3)
        .says("to answer: backstitch resume")
        .json();
    let short = &text(&halted["id"])[20..];
    assert!(
        acme.run(&format!("show {short}"))
            .exits(0)
            .stdout
            .contains("it waits for a payload")
    );
    let resumed = acme
        .run(&format!("resume {short} --payload true --events events"))
        .exits(0)
        .says("approved: true");
    assert_eq!(resumed.json(), json!(["01234", 2, true]));
    let events = project.events("events");
    assert_eq!((events.len(), events[0].as_str()), (6, "run_start reserve"));
    assert_eq!(
        acme.run(&format!("undo {short} --json")).exits(0).json()["status"],
        "undone"
    );
    assert!(project.effects().is_empty());

    acme.run("run main -i zip=1 --id b --quiet").exits(3);
    assert_eq!(
        acme.run("resume --correlation zip-1 --payload 5")
            .exits(0)
            .json(),
        json!(["1", 1, 5])
    );
    acme.run("run main -i zip=2 --id c").exits(3);
    assert_eq!(
        acme.run("cancel c --reason twice --json").exits(0).json()["reason"],
        "twice"
    );
    acme.run("run main -i zip=3 --fail-at approve")
        .exits(1)
        .says("injected");
    assert_eq!(
        acme.run("runs --json")
            .exits(0)
            .json()
            .as_array()
            .unwrap()
            .len(),
        4
    );
    assert_eq!(
        acme.run("runs --status cancelled --workflow main --json")
            .json()[0]["id"],
        "c"
    );
}

#[test]
fn refusals_and_an_unreachable_server_have_their_exit_codes() {
    let project = Project::with(ORDER);
    let token = project.add_tenant("acme");
    let node = project.serve("");
    let acme = node.client(&token);
    acme.run("run main.yaml")
        .exits(2)
        .says("the input `zip` is missing");
    acme.run("run other")
        .exits(2)
        .says("no workflow is deployed as `other`");
    acme.run("run main LEDGER").exits(2).says("tenant set");
    acme.run("run main --halt-after 1s")
        .exits(2)
        .says("do not apply on a server");
    acme.run("show nothing")
        .exits(2)
        .says("there is no run `nothing`");
    node.client("")
        .run("runs")
        .exits(2)
        .says("BACKSTITCH_TOKEN");
    node.client("wrong").run("runs").exits(2).says("revoked");
    project.run("deploy main.yaml").exits(2).says("--server");

    acme.deploy("nap", "steps: {begin: {debug: begun}, nap: {sleep: 1h}}");
    let mut following = project.spawn(&mut acme.command("run nap --id n"));
    following.await_stderr("begun");
    following.signal(Signal::INT);
    following.wait().exits(130).says("backstitch cancel n");
    acme.await_status("n", "running");

    // The port stays ours, and hangs up.
    let away = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let listing = project.spawn(&mut acme.command(&format!(
        "runs --server http://{}",
        away.local_addr().unwrap()
    )));
    drop(away.accept());
    listing.wait().exits(5).says("backstitch serve");
}
