//! `--allow-service` and `--config`, off a server.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use crate::support::Project;

pub const TOKEN: &str = "pay-4f9c2e71d0b3";

pub const CALL: &str = "
    inputs:
      url: {type: string, default: 'http://pay/charge'}
      method: {type: string, default: POST}
    steps:
      call:
        uses: http/request
        with: {method: '${{ inputs.method }}', url: '${{ inputs.url }}', headers: {authorization: mine}}
        undo: {uses: http/post, with: {url: 'http://pay/refund'}}
";

const GRANTED: &str = "--config gateway.toml --allow-service pay";

/// Answers with the head of the request, as a careless service might.
#[derive(Clone)]
pub struct Upstream {
    pub url: String,
    /// Whether `/up` fails.
    is_sick: Arc<AtomicBool>,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Upstream {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let upstream = Self {
            url,
            is_sick: Arc::default(),
            requests: Arc::default(),
        };
        let serving = upstream.clone();
        std::thread::spawn(move || {
            listener
                .incoming()
                .for_each(|stream| _ = stream.and_then(|stream| serving.answer(stream)))
        });
        upstream
    }

    fn answer(&self, stream: TcpStream) -> std::io::Result<()> {
        let (mut stream, mut head) = (BufReader::new(stream), String::new());
        while stream.read_line(&mut head)? > 2 {}
        let header = |name| head.lines().find_map(|line| line.strip_prefix(name));
        stream.read_exact(&mut vec![
            0;
            header("content-length: ")
                .map_or(0, |it| it.parse().unwrap())
        ])?;
        let status = match head.split(' ').nth(1) {
            Some("/up") if self.is_sick.load(SeqCst) => 503,
            Some("/up") | None => 200,
            Some(path) => {
                self.requests.lock().unwrap().push(head.clone());
                if path == "/refuse" { 401 } else { 200 }
            }
        };
        let (seen, length) = (header("authorization: ").unwrap_or_default(), head.len());
        let answer = format!(
            "HTTP/1.1 {status} \r\nconnection: close\r\ncontent-type: text/plain\r\nx-seen: {seen}\r\ncontent-length: {length}\r\n\r\n{head}"
        );
        stream.get_mut().write_all(answer.as_bytes())
    }

    /// The head of each, other than health checks.
    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }

    /// Makes this the service `pay` of `gateway.toml`, which ends with `rest`.
    pub fn describe(&self, project: &Project, rest: &str) {
        project.write("pay.token", format!("{TOKEN}\n"));
        let lines = [
            "secrets.PAY = { file = 'pay.token' }",
            "[services.pay]",
            &format!("targets = ['{}']", self.url),
            "headers = { Authorization = 'Bearer ${{ secrets.PAY }}' }",
            "health = { path = '/up', interval = '100ms', timeout = '1m' }",
            rest,
        ];
        project.write("gateway.toml", lines.join("\n"));
    }
}

/// The folder holds the store, and all that any command has printed.
#[track_caller]
pub fn assert_kept_nowhere(project: &Project, but: &[&str]) {
    let files = std::fs::read_dir(project.path(""))
        .unwrap()
        .map(Result::unwrap);
    let has_token = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).contains(TOKEN);
    let holders = files.filter(|file| std::fs::read(file.path()).is_ok_and(has_token));
    assert_eq!(
        holders.map(|file| file.file_name()).collect::<Vec<_>>(),
        but
    );
}

#[test]
fn a_credential_reaches_the_upstream_but_no_plugin_log_or_store() {
    let (project, upstream) = (Project::with(CALL), Upstream::start());
    upstream.describe(&project, "");
    // The plugin encodes what it was given, so no later masking could hide it.
    project.write_workflow(
        "encoded.yaml",
        &CALL.replace("headers:", "format: base64, headers:"),
    );
    let encoded = project
        .run(&format!("run encoded.yaml {GRANTED}"))
        .exits(0)
        .json();
    let seen = base64::Engine::decode(
        &base64::prelude::BASE64_STANDARD,
        encoded["body"].as_str().unwrap(),
    );
    let (seen, blotted) = (
        String::from_utf8(seen.unwrap()).unwrap(),
        "*".repeat(TOKEN.len()),
    );
    assert_eq!(seen, upstream.requests()[0].replace(TOKEN, &blotted));
    assert_eq!(encoded["headers"]["x-seen"], format!("Bearer {blotted}"));

    let run = |words: &str| {
        project.run(&format!(
            "run main.yaml {GRANTED} --log-level trace {words}"
        ))
    };
    run("--id paid --events events.jsonl").exits(0);
    run("-i url=http://pay/refuse --json")
        .exits(1)
        .says("http_401");
    run("-i method=TRACE").exits(1).says("takes no TRACE");
    project.show("paid");
    project
        .spawn(
            project
                .command("undo paid")
                .current_dir(project.path("ledger")),
        )
        .wait()
        .exits(0);

    let requests = upstream.requests();
    let paths: Vec<_> = requests
        .iter()
        .map(|head| head.split(' ').nth(1).unwrap())
        .collect();
    assert_eq!(paths, ["/charge", "/charge", "/refuse", "/refund"]);
    for head in requests {
        assert!(
            head.contains(&format!("authorization: Bearer {TOKEN}\r\n")) && !head.contains("mine"),
            "{head}"
        );
        assert!(head.contains("accept-encoding: identity\r\n"), "{head}");
    }
    project.write_workflow(
        "steal.yaml",
        "steps: {get: {uses: http/get, with: {url: 'http://pay/${{ secrets.PAY }}'}}}",
    );
    project
        .run(&format!("run steal.yaml {GRANTED}"))
        .exits(2)
        .says("the secret PAY is not granted");
    assert_kept_nowhere(&project, &["pay.token"]);
}

#[test]
fn a_missing_service_or_grant_is_named_with_its_fix() {
    let (project, upstream) = (Project::with(CALL), Upstream::start());
    upstream.describe(&project, "");
    project.write_workflow(
        "narrow.yaml",
        &format!("{CALL}    plugins: {{http: {{allow: {{services: []}}}}}}"),
    );
    project.write(
        "bad.toml",
        "[services.pay]\ntargets = ['http://127.0.0.1:1']\nalgoritm = 'random'",
    );
    project.write(
        "unset.toml",
        project
            .read("gateway.toml")
            .replace("secrets.PAY }}", "secrets.PAY_IS_UNSET }}"),
    );
    let direct = format!("main.yaml GRANTED -i url={}", upstream.url);
    for (words, code, says) in [
        (
            "main.yaml --config gateway.toml",
            1,
            "allow it with --allow-service pay\n",
        ),
        (
            "narrow.yaml GRANTED",
            1,
            "add `pay` to the plugin's `allow.services`",
        ),
        (&direct, 1, "allow it with --allow-http"),
        (
            "main.yaml GRANTED -i url=http://pay:8080/",
            1,
            "allow it with --allow-http",
        ),
        (
            "main.yaml --allow-service pay",
            2,
            "give --config a file with `[services.pay]`",
        ),
        (
            "main.yaml --allow-service http://pay",
            2,
            "lower-case letters",
        ),
        (
            "main.yaml GRANTED --allow-service pya",
            2,
            "did you mean `pay`?",
        ),
        (
            "main.yaml --config none.toml",
            2,
            "cannot read the configuration",
        ),
        ("main.yaml --config bad.toml", 2, "bad.toml:3:1"),
        (
            "main.yaml --config unset.toml --allow-service pay",
            2,
            "set the environment variable PAY_IS_UNSET",
        ),
    ] {
        project
            .run(&format!("run {}", words.replace("GRANTED", GRANTED)))
            .exits(code)
            .says(says);
    }
    assert_eq!(upstream.requests(), [""; 0]);

    project.run("pack main.yaml -o main.stitch").exits(0);
    assert!(
        project
            .run("inspect main.stitch")
            .exits(0)
            .stdout
            .contains("--allow-service pay")
    );
}

#[test]
fn no_healthy_target_is_a_failure_that_a_retry_outlasts() {
    let (project, upstream) = (
        Project::with(&format!(
            "{CALL}        retry: {{max: 9999, on: [connection], backoff: fixed}}"
        )),
        Upstream::start(),
    );
    upstream.describe(&project, "");
    upstream.is_sick.store(true, SeqCst);
    let table = project.run("targets --config gateway.toml").exits(0).stdout;
    assert!(
        table.contains("unhealthy") && table.contains("it answered 503"),
        "{table}"
    );

    let mut run = project.start(&format!("run main.yaml {GRANTED}"));
    run.await_stderr("connection");
    upstream.is_sick.store(false, SeqCst);
    run.wait().exits(0);
    assert_eq!(upstream.requests().len(), 1);
}

#[test]
fn a_run_stays_on_its_sticky_target_when_it_is_resumed_with_no_flags() {
    let project = Project::with(
        "
        steps:
          before: {uses: http/get, with: {url: 'http://pay/before'}}
          ask: {interrupt: {}, wait_for: before}
          after: {uses: http/get, with: {url: 'http://pay/after'}, wait_for: ask}
        ",
    );
    let upstreams = [(); 6].map(|()| Upstream::start());
    let urls = upstreams.each_ref().map(|it| &it.url);
    project.write(
        "gateway.toml",
        format!("[services.pay]\ntargets = {urls:?}\nalgorithm = 'sticky'"),
    );
    let counts = || upstreams.each_ref().map(|it| it.requests().len());
    // Repeat until two runs get different targets, which shows that the choice is made for each
    // run.
    for run in 0.. {
        project
            .run(&format!("run main.yaml {GRANTED} --id run-{run}"))
            .exits(3);
        project
            .run(&format!("resume run-{run} --payload 1"))
            .exits(0);
        assert!(
            counts().iter().all(|count| count % 2 == 0),
            "{:?}",
            counts()
        );
        if counts().iter().filter(|count| **count > 0).count() > 1 {
            break;
        }
        assert!(run < 20);
    }

    std::fs::rename(project.path("gateway.toml"), project.path("moved.toml")).unwrap();
    project
        .run("run main.yaml --config moved.toml --allow-service pay --id moved")
        .exits(3);
    std::fs::rename(project.path("moved.toml"), project.path("gateway.toml")).unwrap();
    project
        .run("resume moved --payload 1")
        .exits(2)
        .says("give --config");
    project
        .run("resume moved --payload 1 --config gateway.toml")
        .exits(0);
}

#[test]
fn tests_and_drills_reach_services() {
    let (project, upstream) = (Project::with(CALL), Upstream::start());
    upstream.describe(&project, "");
    project.write(
        "main.test.yaml",
        "workflow: main.yaml\ntests:\n  - name: pays\n    expect: {status: succeeded}\n",
    );
    project.run(&format!("test {GRANTED}")).exits(0);
    assert_eq!(upstream.requests().len(), 1);
    project.run(&format!("drill main.yaml {GRANTED}")).exits(0);
    assert!(upstream.requests().len() > 1);
}
