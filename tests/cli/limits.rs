//! Input that is past a limit is refused, in a process that could not survive taking it in.

use std::net::TcpListener;

use crate::support::{Output, Project};

/// With 2GiB of address space, and a minute of CPU time.
fn capped(project: &Project, words: &str) -> Output {
    let script = r#"ulimit -v 2097152 -t 60; MALLOC_ARENA_MAX=2 exec "$@""#;
    project.run_within(&["bash", "-c", script, "bash"], words)
}

fn assert_refused(workflow: &str, saying: &str) {
    capped(&Project::with(workflow), "run main.yaml")
        .exits(2)
        .says(saying);
}

fn nested(depth: usize) -> String {
    format!("{}{}", "[".repeat(depth), "]".repeat(depth))
}

#[test]
fn aliases_are_measured_before_they_are_written_out() {
    let level = |n: usize| format!("  a{}: &a{0} [{}]\n", n + 1, format!("*a{n}, ").repeat(10));
    let levels: String = (0..20).map(level).collect();
    assert_refused(
        &format!("context:\n  a0: &a0 text\n{levels}steps: {{}}"),
        "32MiB",
    );
}

#[test]
fn a_file_with_no_end_is_not_read_to_its_end() {
    let project = Project::with("{inputs: {a: }, steps: {ask: {interrupt: {}}}}");
    capped(&project, "run main.yaml -i a=1 --id one").exits(3);
    for words in [
        "run /dev/zero",
        "inspect /dev/zero",
        "pack /dev/zero -o zero.stitch",
        "run main.yaml --inputs /dev/zero",
        "run main.yaml -i a=1 --context @/dev/zero",
        "run main.yaml -i a=1 --secret S=@/dev/zero",
        "resume one --payload @/dev/zero",
        "serve --config /dev/zero",
    ] {
        capped(&project, words).exits(2).says("/dev/zero");
    }
}

#[test]
fn values_nest_a_hundred_deep_wherever_they_come_from() {
    let project = Project::with("{inputs: {a: }, steps: {ask: {interrupt: {}}}}");
    capped(
        &project,
        &format!("run main.yaml --id one -i a={}", nested(100)),
    )
    .exits(3);
    for depth in [101, 50_000] {
        let value = nested(depth);
        project.write("inputs.yaml", format!("a: {value}"));
        for words in [
            format!("run main.yaml -i a={value}"),
            format!(r#"run main.yaml -i a=1 --context {{"a":{value}}}"#),
            format!("resume one --payload {value}"),
            "run main.yaml --inputs inputs.yaml".into(),
        ] {
            capped(&project, &words).exits(2).says("levels deep");
        }
        assert_refused(
            &format!("steps: {{a: {{collect: {value}}}}}"),
            "levels deep",
        );
    }
}

#[test]
fn expressions_are_bounded_in_depth_and_in_what_they_build() {
    assert_refused(
        &format!("steps: {{a: {{collect: '${{{{ {} }}}}'}}}}", nested(30_000)),
        "32",
    );
    let doubling = "
        steps:
          grow:
            with: {v: [1]}
            recurse: {max_iterations: 90, return: {v: ['${{ args.v }}', '${{ args.v }}']}}
    ";
    capped(&Project::with(doubling), "run main.yaml")
        .exits(1)
        .says("--max-value");
    let huge = "steps: {a: {collect: '${{ ((\"x\" * 90000000) ~ \"y\") * 100 }}'}}";
    capped(&Project::with(huge), "run main.yaml")
        .exits(1)
        .says("expression");
}

#[test]
fn a_schema_fetches_nothing_and_never_backtracks() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/schema", listener.local_addr().unwrap());
    for keyword in ["$ref", "$dynamicRef", "$schema"] {
        assert_refused(
            &format!("{{inputs: {{a: {{{keyword}: '{url}'}}}}, steps: {{}}}}"),
            "schema",
        );
    }
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());

    let project = Project::with(
        "{inputs: {a: {type: string, pattern: '^(a+)+$'}}, steps: {b: {collect: 1}}}",
    );
    capped(
        &project,
        &format!("run main.yaml -i a={}!", "a".repeat(50_000)),
    )
    .exits(2)
    .says("does not match");
}

#[test]
fn a_step_that_emits_for_ever_fails_and_the_run_rolls_back() {
    let project = Project::with(
        "
        steps:
          first: {uses: kit/effect, with: {dir: /ledger}}
          more: {uses: kit/emit_for_ever, wait_for: first}
        ",
    );
    capped(&project, "run main.yaml LEDGER --store memory --quiet")
        .exits(1)
        .says("at most 100000 steps");
    assert_eq!(project.calls(), ["run first", "undo first"]);
}
