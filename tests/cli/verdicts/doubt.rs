//! A step that may have had its effect stays in doubt until that is settled.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use rustix::process::Signal;
use serde_json::json;

use super::listed;
use crate::support::{Project, eventually};

const CHARGE: &str = "{uses: kit/effect, with: {dir: /ledger, gate: answer, refuses_repeat: true}}";

#[test]
fn a_call_that_was_cut_off_and_then_refused_leaves_the_run_stuck() {
    for signal in [Signal::KILL, Signal::TERM] {
        for project in Project::on_each_store(&format!("steps: {{charge: {CHARGE}}}")) {
            let process = project.start("run main.yaml LEDGER --id one --halt-timeout 10ms");
            project.await_call("run charge");
            process.signal(signal);
            process.wait();
            let run = project.run("resume one --json").exits(4).json();
            assert_eq!(listed(&run["outstanding"]), ["charge in_doubt"]);
            assert_eq!(project.calls(), ["run charge", "refused charge"]);

            project.run("undo one").exits(4);
            let settled = project.run("undo one --skip charge --json").exits(0).json();
            assert_eq!(settled["status"], "failed");
            assert_eq!(settled["settled"], json!(["charge"]));
        }
    }
}

#[test]
fn no_kind_of_body_is_run_again_over_a_step_in_doubt() {
    let steps = format!("steps: {{charge: {CHARGE}}}");
    for body in [
        format!("group: {{{steps}}}"),
        format!("map: {{source: [1], on_error: collect, {steps}}}"),
        format!("map: {{pages: {{uses: kit/pages, with: {{total: 1}}}}, {steps}}}"),
        format!("switch: {{cases: [{{when: '${{{{ true }}}}', {steps}}}]}}"),
        format!("recurse: {{max_iterations: 2, {steps}}}"),
        format!("with: {{times: 2, swallow: true}}, around: {{uses: kit/wrap, {steps}}}"),
        "compose: child.yaml".into(),
    ] {
        let project = Project::with(&format!("steps: {{body: {{retry: 1, {body}}}}}"));
        project.write_workflow("child.yaml", &steps);
        let process = project.start("run main.yaml LEDGER --id one");
        eventually("it charges", || project.calls().pop());
        process.kill();
        project.open_gate("answer");
        let run = project.run("resume one --json").exits(4).json();
        let outstanding = listed(&run["outstanding"]);
        assert!(outstanding.concat().contains("/charge in_doubt"), "{run:#}");
        assert_eq!(project.effects().len(), 1, "{body}");
    }
}

#[test]
fn a_step_with_no_undo_is_left_in_doubt_and_blocks_a_retry_only_if_it_reported_the_doubt() {
    for (step, attempts) in [
        ("{uses: rogue/spin, timeout: 20ms}", 2),
        ("{uses: rogue/spin, timeout: 20ms, once: true}", 1),
        ("{uses: kit/fail, with: {details: {in_doubt: true}}}", 1),
    ] {
        let project = Project::with(&format!(
            "steps: {{body: {{retry: {{max: 1, delay: 1ms}}, group: {{steps: {{mail: {step}}}}}}}}}"
        ));
        let ended = project.run("run main.yaml --json --events events").exits(1);
        assert_eq!(listed(&ended.json()["left"])[0], "body/mail in_doubt");
        let events = project.events("events");
        let starts = events.iter().filter(|it| *it == "run_start body/mail");
        assert_eq!(starts.count(), attempts, "{step}");
    }
}

#[test]
fn a_test_can_put_a_step_in_doubt_and_expect_what_is_left() {
    let project = Project::with(
        "
        steps:
          mail: {uses: http/post, with: {url: 'http://shop/mail'}}
          charge:
            wait_for: mail
            uses: http/post
            with: {url: 'http://shop/charges'}
            undo: {uses: http/delete, with: {url: 'http://shop/charges/1'}}
        ",
    );
    let test = |left: &str| {
        let tests = format!(
            "
            workflow: main.yaml
            tests:
              - name: a gateway timeout
                mocks: {{mail: {{result: 1}}, charge: {{fail: {{code: http_504, details: {{in_doubt: true}}}}}}}}
                expect: {{outstanding: [charge], left: [{left}]}}
            "
        );
        project.write_workflow("main.test.yaml", &tests);
        project.run("test")
    };
    test("mail").exits(0);
    assert!(test("").exits(1).stdout.contains("mail"));
}

#[test]
fn details_that_nest_too_deeply_still_carry_doubt() {
    let deep = "[".repeat(110) + &"]".repeat(110);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream)
            .lines()
            .find(|line| line.as_ref().unwrap().is_empty());
        let head = "HTTP/1.1 504 -\r\ncontent-type: application/json\r\nconnection: close";
        write!(stream, "{head}\r\n\r\n{deep}").unwrap();
    });
    let project = Project::with(&format!(
        "steps: {{a: {{uses: http/post, with: {{url: '{url}'}}, undo: {{uses: kit/echo}}}}}}"
    ));
    let ended = project.run(&format!("run main.yaml --json --allow-http {url}"));
    assert_eq!(
        listed(&ended.exits(4).json()["outstanding"]),
        ["a in_doubt"]
    );
}
