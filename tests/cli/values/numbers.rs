//! Numbers keep every digit.

use super::mirror::EchoServer;
use crate::support::Project;
use crate::support::node::send;

/// A JSON list of numbers that no double holds.
fn long_numbers() -> String {
    let mut random = fastrand::Rng::with_seed(17);
    let mut digits = |least| {
        let count = random.usize(least..least + 25);
        (0..count)
            .map(|_| random.char('1'..='9'))
            .collect::<String>()
    };
    let random = (0..20).flat_map(|_| [digits(21), format!("-{}.{}", digits(1), digits(20))]);
    let edges = [
        "18446744073709551616",
        "-9223372036854775809",
        "100000000000000000000",
    ];
    format!("[{},{}]", edges.join(","), Vec::from_iter(random).join(","))
}

/// Passes each kind of input to a kind of output, with a halt in between.
const THROUGH: &str = "
    inputs: {base: string, given: array}
    steps:
      ask: {interrupt: {}}
      post:
        uses: http/post
        with: {url: '${{ inputs.base }}', json: ['${{ inputs.given }}', '${{ context.given }}', '${{ steps.ask }}']}
        undo: {uses: http/delete, with: {url: '${{ inputs.base }}/${{ result.body[0][3] }}'}}
      save: {uses: file/write, with: {path: /ledger/a.json, content: '${{ steps.post.body | tojson }}'}}
      load: {uses: file/read, with: {path: /ledger/a.json, format: json}, wait_for: save}
      add: {uses: jsonl/write, with: {path: /ledger/a.jsonl, rows: '${{ steps.load }}'}}
      rows: {uses: jsonl/read, with: {path: /ledger/a.jsonl}, wait_for: add}
    return: ${{ steps.rows.items | list }}
";

#[test]
fn any_number_survives_each_way_in_and_out_of_the_command() {
    let (mirror, numbers) = (EchoServer::start(), long_numbers());
    let all = format!("[{numbers},{numbers},{numbers}]");
    for project in Project::on_each_store(THROUGH) {
        project.write("in.yaml", format!("given: {numbers}"));
        let flags = format!(
            "--allow-http {0} -i base={0} --context {{\"given\":{numbers}}}",
            mirror.url
        );
        project
            .run(&format!(
                "run main.yaml LEDGER --id one --inputs in.yaml {flags}"
            ))
            .exits(3);
        let ended = project.run(&format!("resume one --events events --payload {numbers}"));
        assert_eq!(ended.exits(0).stdout.trim(), all);
        assert!(project.read("events").contains(&all));
        assert!(
            project
                .run("show one --json")
                .stdout
                .contains(&format!("\"result\":{all}"))
        );
        assert!(
            project
                .run("show one")
                .stdout
                .contains("[[18446744073709551616,")
        );

        project.run("undo one").exits(0);
        let id = numbers.split(',').nth(3).unwrap();
        assert_eq!(
            mirror.take_requests(),
            [format!("POST / {all}"), format!("DELETE /{id}")]
        );
    }
}

#[test]
fn any_number_survives_the_api() {
    let (project, mirror, numbers) = (Project::new(), EchoServer::start(), long_numbers());
    let all = format!("[{numbers},{numbers},{numbers}]");
    let token = project.add_tenant(&format!("acme LEDGER --allow-http {}", mirror.url));
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy("w", THROUGH);
    let flags = format!(
        "-i base={} -i given={numbers} --context {{\"given\":{numbers}}}",
        mirror.url
    );
    acme.run(&format!("run w --id one {flags}")).exits(3);
    let resume = acme.request("POST", "/v1/runs/one/resume?wait=200s");
    send(resume.body(format!("{{\"payload\":{numbers}}}")))
        .is(200)
        .says(&all);
    for route in ["details", "events", "step?path=post"] {
        acme.get(&format!("/v1/runs/one/{route}")).says(&all);
    }
    acme.get("/v1/runs/one/origin")
        .says(&format!("\"context\":{{\"given\":{numbers}}}"));
    assert!(
        acme.run("show one --json")
            .stdout
            .contains(&format!("\"result\":{all}"))
    );
}

#[test]
fn ids_that_round_alike_are_told_apart() {
    let project = Project::with(
        "
        inputs: {id: integer}
        steps:
          pick:
            switch:
              on: ${{ inputs.id }}
              cases: [{equals: 20000000000000000002, return: 0}]
              default: {return: '${{ inputs.id + 2 }}'}
        ",
    );
    let ended = project.run("run main.yaml -i id=20000000000000000001");
    assert_eq!(ended.exits(0).stdout, "20000000000000000003\n");
    for (result, code) in [("20000000000000000003", 0), ("20000000000000000004", 1)] {
        let case = format!(
            "{{name: a, inputs: {{id: 20000000000000000001}}, expect: {{result: {result}}}}}"
        );
        project.write(
            "main.test.yaml",
            format!("{{workflow: main.yaml, tests: [{case}]}}"),
        );
        project.run("test").exits(code);
    }
}
