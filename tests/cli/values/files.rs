//! Files that people give the command.

use crate::support::Project;

const WITH_WARNINGS: &str =
    "{inputs: {v: {type: string, format: url}}, steps: {a: {collect: '${{ inputs.v }}'}}}";

#[test]
fn a_warning_is_given_by_check_run_and_deploy_and_stops_none() {
    let (project, warning) = (
        Project::with(WITH_WARNINGS),
        "the format `url` is not enforced",
    );
    let checked = project.run("check main.yaml --json").exits(0).says(warning);
    assert_eq!(checked.stdout, "[]\n");
    let ran = project.run("run main.yaml -i v=x --quiet").exits(0);
    ran.says("warning: ").says("main.yaml:1:");

    let token = project.add_tenant("acme");
    let node = project.serve("");
    node.client(&token)
        .run("deploy main.yaml")
        .exits(0)
        .says(warning);
}

#[test]
fn an_inputs_file_is_read_as_its_name_says() {
    let project = Project::with("{inputs: {v: {}}, steps: {a: {collect: '${{ inputs.v }}'}}}");
    let run = |text: &str| {
        project.write("in.json", text);
        project.run("run main.yaml --inputs in.json")
    };
    assert_eq!(
        run("{\"v\": {\n// the most\n\"limit\": 5,}}")
            .exits(0)
            .stdout,
        "{\"limit\":5}\n"
    );
    run("v: 5").exits(0).says("read as YAML");
    run("{\"v\": {\"cents\": 1,350}}")
        .exits(2)
        .says("in.json:1:19");
}

#[test]
fn a_huge_inputs_file_is_refused_unread() {
    let project = Project::with("steps: {a: {collect: 1}}");
    let huge = std::fs::File::create(project.path("in.json")).unwrap();
    huge.set_len(900 << 20).unwrap();
    // It could not be read in this much memory.
    let wrapper = ["bash", "-c", r#"ulimit -d 500000; exec "$@""#, "bash"];
    let refused = project.run_within(&wrapper, "run main.yaml --inputs in.json");
    refused.exits(2).says("in.json is larger than 256MiB");
}

#[test]
fn an_input_with_no_type_is_json_and_does_not_slip_past_its_schema_as_text() {
    let project = Project::with(
        "{inputs: {v: {minimum: 1}}, steps: {a: {collect: ['${{ inputs.v }}', 'a${{ 1 if false }}']}}}",
    );
    project.run("run main.yaml -i v=0").exits(2);
    let ended = project
        .run("run main.yaml -i v=1.00000000000000000001")
        .exits(0);
    assert_eq!(ended.stdout, "[1.00000000000000000001,\"a\"]\n");
}
