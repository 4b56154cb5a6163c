//! Packing, running and inspecting bundles, and signing them.

use std::fs;
use std::process::Command;

use backstitch_bundle::{Bundle, Contents};
use serde_json::json;

use crate::support::{Output, Project, test_plugin};

pub const HELLO: &str = "{name: hello, steps: {greet: {collect: hi}}}";

/// Calls a step of the plugin `shop`, which comes from `source`.
pub fn using(source: &str) -> String {
    format!(
        "plugins: {{shop: '{source}'}}\nsteps: {{say: {{uses: shop/echo, with: {{value: hi}}}}}}"
    )
}

/// With `hello.stitch`, and the keys `ours` and `theirs`.
pub fn packed() -> Project {
    let project = Project::with(HELLO);
    project
        .run("pack main.yaml -o hello.stitch --version 1.2.0")
        .exits(0);
    project.run("keygen ours --no-password").exits(0);
    project.run("keygen theirs --no-password").exits(0);
    project
}

/// Runs another program in the project's folder.
#[track_caller]
pub fn tool(project: &Project, words: &str) -> Output {
    let mut words = words.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    project.set_up(command.args(words));
    project.spawn(&mut command).wait()
}

pub fn bytes(project: &Project, name: &str) -> Vec<u8> {
    fs::read(project.path(name)).unwrap()
}

/// A workflow in `FOLDER/orders` that composes a file outside that, which spawns another.
fn write_tree(project: &Project, folder: &str) {
    project.write(
        &format!("{folder}/plugins/kit.wasm"),
        fs::read(test_plugin("kit")).unwrap(),
    );
    project.write(
        &format!("{folder}/orders/main.yaml"),
        "steps: {child: {compose: ../common/child.yaml}}",
    );
    project.write(
        &format!("{folder}/common/child.yaml"),
        "plugins: {kit: ../plugins/kit.wasm}\nsteps: {later: {spawn: ./deep/later.yaml}, say: {uses: kit/echo, with: {value: hi}}}",
    );
    project.write(&format!("{folder}/common/deep/later.yaml"), HELLO);
}

#[test]
fn a_bundle_is_the_same_from_any_folder_and_runs_without_its_sources() {
    let project = Project::new();
    for folder in ["one", "elsewhere/two"] {
        write_tree(&project, folder);
        project
            .run(&format!(
                "pack {folder}/orders/main.yaml -o {}.stitch",
                &folder[..3]
            ))
            .exits(0);
    }
    assert!(bytes(&project, "one.stitch") == bytes(&project, "els.stitch"));
    let loose = project
        .run("run one/orders/main.yaml --store memory")
        .exits(0)
        .json();
    fs::remove_dir_all(project.path("one")).unwrap();
    fs::remove_dir_all(project.path("elsewhere")).unwrap();

    assert_eq!(project.run("run one.stitch").exits(0).json(), loose);
    assert_eq!(
        project
            .run("runs --workflow hello --json")
            .exits(0)
            .json()
            .as_array()
            .unwrap()
            .len(),
        1
    );
}

#[test]
fn a_run_from_a_bundle_resumes_once_the_bundle_is_gone() {
    let project = Project::with(
        "steps: {ask: {interrupt: {}}, say: {uses: kit/echo, with: {value: '${{ steps.ask }}'}}}",
    );
    project.run("pack main.yaml -o ask.stitch").exits(0);
    project.run("run ask.stitch --id asked").exits(3);
    for name in ["ask.stitch", "main.yaml", "kit.wasm"] {
        fs::remove_file(project.path(name)).unwrap();
    }
    assert_eq!(
        project.run("resume asked --payload 7").exits(0).json(),
        json!({"value": 7})
    );
}

#[test]
fn a_bundle_cannot_read_files_next_to_it() {
    let project = Project::with(HELLO);
    project.write("kit.wasm", fs::read(test_plugin("kit")).unwrap());
    let composing = |path: &str| format!("steps: {{child: {{compose: '{path}'}}}}");
    for text in [
        composing("main.yaml"),
        composing("../main.yaml"),
        composing(project.path("main.yaml").to_str().unwrap()),
        using("kit.wasm"),
        using(project.path("kit.wasm").to_str().unwrap()),
        using("oci://localhost/shop:no such tag"),
    ] {
        let files = [("entry.yaml".into(), text.into())].into();
        let contents = Contents {
            workflow: Some("entry.yaml".into()),
            files,
            ..Contents::default()
        };
        backstitch_bundle::pack(contents)
            .unwrap()
            .save(project.path("made.stitch"))
            .unwrap();
        project
            .run("run made.stitch")
            .exits(2)
            .says("the bundle does not hold it")
            .says("made.stitch/entry.yaml");
    }
}

#[test]
fn a_set_of_plugins_is_a_plugin_source() {
    let project = Project::new();
    project.write("set/kit.wasm", fs::read(test_plugin("kit")).unwrap());
    project.write("set/README.md", "not a plugin");
    project.run("pack set -o one.stitch").exits(0);
    project.write("set/rogue.wasm", fs::read(test_plugin("rogue")).unwrap());
    project.run("pack set -o two.stitch").exits(0);
    project
        .run("run two.stitch")
        .exits(2)
        .says("a set of plugins");

    let run = |text: String| {
        project.write("flows/main.yaml", text);
        project.run("run flows/main.yaml")
    };
    run(using("../one.stitch")).exits(0);
    run(using("../two.stitch#kit")).exits(0);
    run(using("../two.stitch").replace("shop", "kit")).exits(0);
    project.run("pack flows/main.yaml -o flow.stitch").exits(0);
    run(using("../two.stitch"))
        .exits(2)
        .says("one of #kit, #rogue");
    run(using("../one.stitch#rogue"))
        .exits(2)
        .says("no plugin `rogue`");

    fs::remove_file(project.path("two.stitch")).unwrap();
    project.run("run flow.stitch").exits(0);
}

#[test]
fn an_invalid_workflow_or_bundle_is_neither_packed_nor_run() {
    let project = Project::with("steps: {a: {collect: '${{ steps.b }}'}}");
    project
        .run("pack main.yaml -o out.stitch")
        .exits(2)
        .says("main.yaml:1");
    project
        .run("pack ledger -o out.stitch")
        .exits(2)
        .says("no `.wasm` file");
    project.write("ledger/notes.wasm", "text");
    project
        .run("pack ledger -o out.stitch")
        .exits(2)
        .says("notes is not a plugin");
    project.write("hello.yaml", HELLO);
    project.write(
        "main.yaml",
        format!(
            "steps: {{a: {{compose: '{}'}}}}",
            project.path("hello.yaml").display()
        ),
    );
    project
        .run("pack main.yaml -o out.stitch")
        .exits(2)
        .says("make the path relative");
    assert!(!project.path("out.stitch").exists());

    project.run("pack hello.yaml -o out.stitch").exits(0);
    project.write(
        "out.stitch",
        project
            .read("out.stitch")
            .replace("collect: hi", "collect: ho"),
    );
    project
        .run("run out.stitch")
        .exits(2)
        .says("out.stitch: the bundle is damaged");
}

#[test]
fn inspect_shows_the_grants_that_a_bundle_needs() {
    let project = Project::with(
        r#"
        plugins:
          kit: {source: kit.wasm, allow: {http: ["https://*.example.com"], dirs: [ledger]}}
          free: kit.wasm
        inputs: {id: string}
        steps:
          pay: {uses: kit/echo, with: {value: "${{ secrets.PAY_TOKEN }}"}}
          each:
            map:
              source: [1]
              steps:
                load: {uses: jsonl/read, with: {path: "/in/${{ inputs.id }}.jsonl"}}
                peek: {uses: jsonl/read, with: {path: /ledger/log}}
          other:
            uses: free/echo
            with: {value: 1}
            undo: {uses: http/delete, with: {url: "https://hotel.example.org:8443/${{ inputs.id }}"}}
          any: {uses: http/get, with: {url: "https://${{ inputs.id }}.example.org/"}}
        "#,
    );
    project
        .run("pack main.yaml -o shop.stitch --name shop --version 2")
        .exits(0);
    let shown = project.run("inspect shop.stitch --json").exits(0).json();
    assert_eq!(
        shown["grants"],
        json!({
            "dirs": ["in:ro", "ledger"],
            "http": ["https://*.example.com", "https://hotel.example.org:8443"],
            "services": [],
            "secrets": ["PAY_TOKEN"],
            "unstated": ["free", "http"],
        })
    );
    assert_eq!(
        (&shown["name"], &shown["version"]),
        (&json!("shop"), &json!("2"))
    );
    let kit = project.run("inspect kit.wasm --json").exits(0).json();
    assert_eq!(shown["plugins"]["main.yaml#kit"], kit);

    let text = project.run("inspect shop.stitch").exits(0).stdout;
    for flag in [
        "--allow-dir in=PATH:ro",
        "--allow-http 'https://*.example.com'",
        "--secret PAY_TOKEN",
        "free, http",
    ] {
        assert!(text.contains(flag), "{flag} is not in:\n{text}");
    }
}

#[test]
fn trust_refuses_all_that_a_trusted_key_has_not_signed() {
    let project = packed();
    let refused = |why: &str| {
        for command in ["run", "check", "inspect", "verify"] {
            project
                .run(&format!("{command} hello.stitch --trust ours.pub"))
                .exits(2)
                .says(why);
        }
    };
    refused("not signed");
    project.run("sign hello.stitch --key theirs.key").exits(0);
    refused("not trusted");
    project.run("sign hello.stitch --key ours.key").exits(0);
    let key = project.read("ours.pub").lines().last().unwrap().to_owned();
    assert_eq!(
        project
            .run(&format!(
                "run hello.stitch --trust theirs.pub --trust {key}"
            ))
            .exits(0)
            .json(),
        "hi"
    );
    project.run("pack main.yaml -o next.stitch").exits(0);
    project.write("hello.stitch", bytes(&project, "next.stitch"));
    refused("does not match its signature");

    project
        .run("run main.yaml --trust ours.pub")
        .exits(2)
        .says("main.yaml is not signed");
    project
        .run("run hello.stitch --trust typo.pub")
        .exits(2)
        .says("cannot read the key typo.pub");
}

#[test]
fn trust_covers_the_plugins_of_a_workflow_file() {
    let project = packed();
    project.write("kit.wasm", fs::read(test_plugin("kit")).unwrap());
    project.write("main.yaml", using("kit.wasm"));
    project
        .run("run main.yaml --trust ours.pub")
        .exits(2)
        .says("kit.wasm is not signed");
    project.run("pack kit.wasm -o kit.stitch").exits(0);
    project.write("main.yaml", using("kit.stitch"));
    project
        .run("run main.yaml --trust ours.pub")
        .exits(2)
        .says("not signed");
    project.run("sign kit.stitch --key ours.key").exits(0);
    project.run("run main.yaml --trust ours.pub").exits(0);
}

#[test]
fn keys_and_signatures_are_interchangeable_with_minisign() {
    let project = packed();
    tool(&project, "minisign -G -W -p tool.pub -s tool.key").exits(0);
    for key in ["ours", "tool"] {
        project
            .run(&format!("sign hello.stitch --key {key}.key"))
            .exits(0);
        tool(
            &project,
            &format!("minisign -V -m hello.stitch -p {key}.pub"),
        )
        .exits(0);
        tool(&project, "minisign -V -m hello.stitch -p theirs.pub").exits(1);
        for legacy in ["", "-l"] {
            fs::remove_file(project.path("hello.stitch.minisig")).unwrap();
            tool(
                &project,
                &format!("minisign -S {legacy} -m hello.stitch -s {key}.key"),
            )
            .exits(0);
            project
                .run(&format!("verify hello.stitch --trust {key}.pub"))
                .exits(0);
        }
    }
}

#[test]
fn a_secret_key_is_private_and_may_have_a_password() {
    use std::os::unix::fs::PermissionsExt;

    let project = packed();
    let with_password = |words, password| {
        project
            .spawn(
                project
                    .command(words)
                    .env("BACKSTITCH_KEY_PASSWORD", password),
            )
            .wait()
    };
    with_password("keygen", "sesame").exits(0);
    assert_eq!(
        fs::metadata(project.path("backstitch.key"))
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    project
        .run("sign hello.stitch")
        .exits(2)
        .says("set BACKSTITCH_KEY_PASSWORD");
    with_password("sign hello.stitch", "barley")
        .exits(2)
        .says("Wrong password");
    with_password("sign hello.stitch", "sesame").exits(0);
    tool(&project, "minisign -V -m hello.stitch -p backstitch.pub").exits(0);
    project.run("keygen open").exits(0).says("has no password");
}

#[test]
fn a_bundle_survives_a_copy_by_skopeo() {
    let project = packed();
    let image = tool(&project, "skopeo inspect --raw oci-archive:hello.stitch")
        .exits(0)
        .json();
    assert_eq!(
        image["config"]["mediaType"],
        "application/vnd.backstitch.bundle+json"
    );
    tool(
        &project,
        "skopeo --insecure-policy copy oci-archive:hello.stitch oci-archive:copy.stitch",
    )
    .exits(0);
    let digest = |name| {
        Bundle::open(project.path(name))
            .unwrap()
            .digest()
            .to_owned()
    };
    assert_eq!(digest("copy.stitch"), digest("hello.stitch"));
    assert_eq!(project.run("run copy.stitch").exits(0).json(), "hi");
}

/// As a server loads an upload.
#[tokio::test]
async fn the_library_checks_trust_in_a_bundle_that_is_given_as_bytes() {
    let project = packed();
    project.run("sign hello.stitch --key ours.key").exits(0);
    let key = project.read("ours.pub").parse().unwrap();
    let engine = backstitch::Engine::builder()
        .trust(key)
        .build()
        .await
        .unwrap();
    let unsigned = Bundle::from_bytes(bytes(&project, "hello.stitch")).unwrap();
    let refusal = engine.load_bundle(&unsigned).await.unwrap_err();
    assert!(refusal.to_string().contains("not signed"), "{refusal}");

    let signed = unsigned.with_signature(project.read("hello.stitch.minisig"));
    let loaded = tokio::spawn(async move { engine.load_bundle(&signed).await });
    assert_eq!(loaded.await.unwrap().unwrap().name(), "hello");
}
