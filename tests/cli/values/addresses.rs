//! What is inserted into a URL or a path stays data.

use serde_json::json;

use super::mirror::EchoServer;
use crate::support::{Output, Project};

fn run_with(project: &Project, mirror: &EchoServer, value: &str) -> Output {
    project.write(
        "in.json",
        json!({"base": mirror.url, "v": value}).to_string(),
    );
    let words = format!(
        "run main.yaml LEDGER --json --inputs in.json --secret KEY --allow-http {}",
        mirror.url
    );
    project
        .spawn(project.command(&words).env("KEY", "a#b?c-secret"))
        .wait()
}

#[test]
fn an_undo_deletes_its_own_order_or_nothing() {
    let mirror = EchoServer::start();
    let workflow = "
        inputs: {base: string, v: string}
        steps:
          order:
            uses: http/post
            with: {url: '${{ inputs.base }}/orders', json: {id: '${{ inputs.v }}'}}
            undo: {uses: http/delete, with: {url: '${{ inputs.base }}/orders/${{ result.body.id }}'}}
          end: {flunk: no, wait_for: order}
    ";
    for project in Project::on_each_store(workflow) {
        run_with(&project, &mirror, "#1001").exits(1);
        assert_eq!(mirror.take_requests()[1], "DELETE /orders/%231001");
        for (value, why) in [("", "is empty"), ("../users", "climbs out")] {
            let stuck = run_with(&project, &mirror, value).exits(4);
            assert!(
                stuck.stdout.contains(&format!("`result.body.id` {why}")),
                "{stuck:#?}"
            );
            assert_eq!(mirror.take_requests().len(), 1);
        }
    }
}

#[test]
fn addresses_are_sanitized_in_every_kind_of_call() {
    let mirror = EchoServer::start();
    let with = "with: {url: '${{ inputs.base }}/o/${{ inputs.v }}/x?q=${{ inputs.v }}'}";
    for step in [
        format!("{{uses: http/get, {with}}}"),
        format!("{{{with}, group: {{before: http/get, steps: {{}}}}}}"),
        format!("{{map: {{source: [1], steps: {{inner: {{uses: http/get, {with}}}}}}}}}"),
        format!("{{uses: kit/fail, compensate: {{uses: http/get, {with}}}}}"),
    ] {
        let project = Project::with(&format!(
            "inputs: {{base: string, v: string}}\nsteps: {{a: {step}}}"
        ));
        run_with(&project, &mirror, "a?#&b");
        assert_eq!(
            mirror.take_requests(),
            ["GET /o/a%3F%23&b/x?q=a?%23%26b"],
            "{step}"
        );
    }
    let project = Project::with(
        "
        inputs: {base: string, v: string}
        steps:
          keyed: {uses: http/get, with: {url: '${{ inputs.base }}/k/${{ secrets.KEY }}/x'}}
          any: {uses: http/request, with: {method: delete, url: '${{ inputs.base }}/o/${{ inputs.v }}'}, wait_for: keyed}
        ",
    );
    run_with(&project, &mirror, ".").exits(1);
    assert_eq!(mirror.take_requests(), ["GET /k/a%23b%3Fc-secret/x"]);
}

#[test]
fn an_empty_name_removes_no_folder_and_dot_dot_writes_no_file() {
    let mirror = EchoServer::start();
    for (step, value) in [
        (
            "file/remove, with: {recursive: true, path: '/ledger/customers/${{ inputs.v }}'}",
            "",
        ),
        (
            "file/move, with: {to: /ledger/old, from: '/ledger/customers/${{ inputs.v }}/'}",
            ".",
        ),
        (
            "file/write, with: {content: new, path: '/ledger/new/${{ inputs.v }}.txt'}",
            "../customers/ann/notes",
        ),
        (
            "file/write, with: {content: new, path: '/ledger/customers/${{ inputs.v | filename }}'}",
            "ann/notes.txt",
        ),
    ] {
        let project = Project::with(&format!(
            "inputs: {{base: string, v: string}}\nsteps: {{a: {{uses: {step}}}}}"
        ));
        project.write("ledger/customers/ann/notes.txt", "mine");
        run_with(&project, &mirror, value).exits(1);
        assert_eq!(project.read("ledger/customers/ann/notes.txt"), "mine");
    }
}

#[test]
fn any_text_reaches_a_service_whole_as_a_segment_and_in_a_body() {
    let (mirror, mut random) = (EchoServer::start(), fastrand::Rng::with_seed(17));
    let alphabet: Vec<_> = "a1.~/\\?#&=%+ \"'<>{}$\t\n\u{7f}\u{2028}é😀"
        .chars()
        .collect();
    let mut text = || {
        (0..random.usize(3..12))
            .map(|_| *random.choice(&alphabet).unwrap())
            .collect()
    };
    let texts: Vec<String> = (0..40).map(|_| text()).collect();
    let project = Project::with(
        "
        inputs: {base: string, texts: array}
        steps:
          each:
            map:
              source: ${{ inputs.texts }}
              steps:
                put: {uses: http/put, with: {url: '${{ inputs.base }}/${{ item | segment }}', json: '${{ item }}'}}
              return: ${{ steps.put.body }}
        ",
    );
    project.write(
        "in.json",
        json!({"base": mirror.url, "texts": texts}).to_string(),
    );
    let ended = project.run(&format!(
        "run main.yaml --inputs in.json --allow-http {}",
        mirror.url
    ));
    assert_eq!(ended.exits(0).json(), json!(texts));
    for (request, text) in mirror.take_requests().iter().zip(&texts) {
        let encode = |byte: u8| match byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            true => char::from(byte).to_string(),
            false => format!("%{byte:02X}"),
        };
        let segment: String = text.bytes().map(encode).collect();
        assert_eq!(*request, format!("PUT /{segment} {}", json!(text)));
    }
}
