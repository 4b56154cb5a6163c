//! No encoding of a secret is displayed or stored, and steps get their data whole.

use serde_json::json;

use super::mirror::EchoServer;
use super::stored;
use crate::support::{Output, Project};

fn with_secret(project: &Project, words: &str, secret: &str) -> Output {
    project
        .spawn(project.command(words).env("KEY", secret))
        .wait()
}

/// All that the run lets anyone read.
fn everything(project: &Project, ended: &Output) -> String {
    let shown = project.run("show one --json").exits(0).stdout;
    [
        &*ended.stdout,
        &ended.stderr,
        &shown,
        &project.read("events"),
        &stored(project),
    ]
    .concat()
}

/// The service quotes the secret in each encoding, in results and then in an error.
const QUOTED: &str = "
    inputs: {base: string}
    steps:
      path: {uses: http/get, with: {url: '${{ inputs.base }}/${{ secrets.KEY | urlencode }}', query: {k: '${{ secrets.KEY }}'}}}
      basic: {uses: http/get, with: {url: '${{ inputs.base }}', basic: {username: ann, password: '${{ secrets.KEY }}'}}}
      form: {uses: http/post, with: {url: '${{ inputs.base }}', format: text, form: {k: '${{ secrets.KEY }}'}}}
      json: {uses: http/post, with: {url: '${{ inputs.base }}', format: text, json: {k: '${{ secrets.KEY | tojson }}'}}}
      note: {debug: '${{ [steps.path, steps.basic, steps.form, steps.json] | tojson }}'}
      end: {uses: http/get, with: {url: '${{ inputs.base }}/refuse/${{ secrets.KEY }}/x'}, wait_for: note}
";

#[test]
fn no_encoding_of_any_secret_is_in_any_output_or_in_the_store() {
    let (mirror, mut random) = (EchoServer::start(), fastrand::Rng::with_seed(17));
    for project in (0..4).flat_map(|_| Project::on_each_store(QUOTED)) {
        // Every encoding but base64 leaves these pieces as they are.
        let pieces: Vec<String> = (0..4)
            .map(|_| (0..8).map(|_| random.alphanumeric()).collect())
            .collect();
        let mut secret = pieces[0].clone();
        for piece in &pieces[1..] {
            secret.extend([
                random
                    .choice(["/", "+", "=", " ", "#", "?", "&", "\"", "\\", "é", "<"])
                    .unwrap(),
                piece,
            ]);
        }
        let words = format!(
            "run main.yaml --id one --json --events events --secret KEY --allow-http {0} -i base={0}",
            mirror.url
        );
        let text = everything(&project, &with_secret(&project, &words, &secret).exits(1));
        assert!(
            text.contains("authorization: Basic YW5uO") && text.contains("GET /refuse/***/x"),
            "{secret}"
        );
        let basic =
            base64::Engine::encode(&base64::prelude::BASE64_STANDARD, format!("ann:{secret}"));
        for piece in pieces
            .iter()
            .map(String::as_str)
            .chain([&basic[8..20], &basic[30..42]])
        {
            assert!(
                !text.contains(piece),
                "{piece} of {secret} is in {}",
                &text[text.find(piece).unwrap().saturating_sub(99)..][..200]
            );
        }
    }
}

#[test]
fn a_url_that_is_the_secret_is_hidden_in_its_parts() {
    let project = Project::with("steps: {a: {uses: http/post, with: {url: '${{ secrets.KEY }}'}}}");
    let mirror = EchoServer::start();
    let words = format!(
        "run main.yaml --id one --events events --secret KEY --allow-http {}",
        mirror.url
    );
    let url = format!("{}/refuse/12/t0ken5f1c9a?sig=Zq81b77x", mirror.url);
    let text = everything(&project, &with_secret(&project, &words, &url).exits(1));
    assert!(
        text.contains("http_400") && !text.contains("t0ken5f1c9a") && !text.contains("Zq81b77x")
    );
}

#[test]
fn a_short_secret_is_hidden_only_in_the_calls_that_were_given_it() {
    let project = Project::with(
        "
        steps:
          other: {uses: kit/echo, with: {id: ch-471-17}}
          given: {uses: kit/echo, with: {pin: 'pin ${{ secrets.KEY }}', order: 4711}}
        return: ${{ [steps.other, steps.given] }}
        ",
    );
    let result = with_secret(&project, "run main.yaml --secret KEY", "471")
        .exits(0)
        .json();
    assert_eq!(
        result,
        json!([{"id": "ch-471-17"}, {"pin": "pin ***", "order": 4711}])
    );
}

#[test]
fn later_steps_get_a_result_whole_unless_they_may_not_have_its_secret() {
    let workflow = "
        plugins:
          kit: kit.wasm
          fenced: {source: kit.wasm, allow: {secrets: []}}
        steps:
          login: {uses: kit/echo, with: {url: 'x/${{ secrets.KEY }}'}}
          ask: {interrupt: {}, wait_for: login}
          each:
            wait_for: ask
            map:
              source: ['${{ steps.login }}']
              steps: {inner: {collect: '<${{ item.url | trim }}>'}}
          plain: {uses: file/write, with: {path: /ledger/plain, content: '${{ steps.each[0] }}'}}
          child: {spawn: child.yaml, with: {text: '${{ steps.each[0] }}'}}
          other: {uses: fenced/echo, with: {text: '${{ steps.each[0] }}'}}
          fenced: {uses: file/write, with: {path: /ledger/fenced, content: '${{ steps.other.text }}'}}
          emit:
            wait_for: each
            uses: kit/emit
            may_use: [file]
            with: {steps: {new: {uses: file/write, with: {path: /ledger/emitted, content: \"${{ '${{' }} steps.each[0] }}\"}}}}
        return: ${{ steps.each }}
    ";
    for project in Project::on_each_store(workflow) {
        let child = "{inputs: {text: string}, steps: {a: {uses: file/write, with: {path: /ledger/child, content: '${{ inputs.text }}'}}}}";
        project.write("child.yaml", child);
        with_secret(
            &project,
            "run main.yaml LEDGER --id one --secret KEY",
            "k7w2q9z4",
        )
        .exits(3);
        let ended = with_secret(
            &project,
            "resume one --payload 1 --events events",
            "k7w2q9z4",
        )
        .exits(0);
        assert_eq!(ended.json(), json!(["<x/***>"]));
        let written =
            ["plain", "child", "fenced", "emitted"].map(|it| project.read(&format!("ledger/{it}")));
        assert_eq!(
            written,
            ["<x/k7w2q9z4>", "<x/k7w2q9z4>", "<x/***>", "<x/***>"]
        );
        assert!(!everything(&project, &ended).contains("k7w2q9z4"));
        assert!(!project.read("events").contains("secret:"));
    }
}
