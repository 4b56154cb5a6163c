//! A server in a project's folder, and its clients.

use std::process::Command;
use std::time::Duration;

use reqwest::blocking::{RequestBuilder, Response};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Output, Process, Project, eventually};

pub const METRICS_TOKEN: &str = "for the operator";

/// A workflow that waits on the correlation id `inputs.key`, and gives the payload.
pub const ASK: &str = "
    inputs: {key: {type: string, default: key}}
    steps:
      ask:
        interrupt: {correlation_id: '${{ inputs.key }}'}
";

pub const HELLO: &str = "steps: {greet: {collect: hello}}";

impl Project {
    /// `words` follow `tenant add`. Gives the token.
    #[track_caller]
    pub fn add_tenant(&self, words: &str) -> String {
        let added = self
            .run(&format!("tenant add --key-file key {words}"))
            .exits(0);
        added.stdout.strip_suffix('\n').unwrap().into()
    }

    /// `flags` follow `serve`.
    #[track_caller]
    pub fn serve(&self, flags: &str) -> Node<'_> {
        self.serve_with(flags, &[])
    }

    /// With these further variables in its environment.
    #[track_caller]
    pub fn serve_with(&self, flags: &str, variables: &[(&str, String)]) -> Node<'_> {
        let mut command = self.command(&format!("serve --listen 127.0.0.1:0 {flags}"));
        command
            .env("BACKSTITCH_METRICS_TOKEN", METRICS_TOKEN)
            .env("BACKSTITCH_KEY_FILE", "key")
            .envs(variables.iter().cloned());
        let mut process = self.spawn(&mut command);
        process.await_stderr("\"listening\"");
        _ = backstitch_tls::cryptography().install_default();
        let http = reqwest::blocking::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .timeout(Duration::from_secs(240));
        let mut node = Node {
            project: self,
            process,
            url: String::new(),
            http: http
                .pool_idle_timeout(Duration::from_secs(1))
                .build()
                .unwrap(),
        };
        node.url =
            text(&eventually("the line is whole", || node.logged("listening").pop())["url"]).into();
        node
    }

    /// Runs SQL on the store, behind the server's back.
    pub fn run_sql(&self, sql: &str) {
        if let Some(database) = &self.database {
            database.sql(sql);
            return;
        }
        let store = rusqlite::Connection::open(self.path("store.db")).unwrap();
        store.busy_timeout(Duration::from_secs(60)).unwrap();
        store.execute_batch(sql).unwrap();
    }
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is not text"))
}

pub struct Node<'a> {
    project: &'a Project,
    pub process: Process,
    pub url: String,
    http: reqwest::blocking::Client,
}

impl Node<'_> {
    /// An empty token is not sent.
    pub fn client<'a>(&'a self, token: &'a str) -> Client<'a> {
        Client { node: self, token }
    }

    pub fn address(&self) -> &str {
        self.url.rsplit('/').next().unwrap()
    }

    /// The lines of its log with this message. Every line must be JSON.
    #[track_caller]
    pub fn logged(&self, message: &str) -> Vec<Value> {
        let log = self.process.stderr();
        let lines = log
            .split_inclusive('\n')
            .filter(|line| line.ends_with('\n'));
        let lines =
            lines.map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("{line}")));
        lines
            .filter(|line: &Value| line["message"] == message)
            .collect()
    }

    pub fn metrics(&self) -> String {
        self.client(METRICS_TOKEN).get("/metrics").is(200).text
    }

    /// `name` is what follows `backstitch_`, with any labels.
    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let (metrics, start) = (self.metrics(), format!("backstitch_{name} "));
        let value = metrics.lines().find_map(|line| line.strip_prefix(&start));
        value
            .unwrap_or_else(|| panic!("{name} is not in:\n{metrics}"))
            .parse()
            .unwrap()
    }

    #[track_caller]
    pub fn await_metric(&self, name: &str, value: u64) {
        eventually(&format!("{name} is {value}"), || {
            (self.metric(name) == value).then_some(())
        });
    }

    #[track_caller]
    pub fn stop(self) {
        self.process.signal(Signal::TERM);
        self.process.wait().exits(0);
    }
}

#[derive(Clone, Copy)]
pub struct Client<'a> {
    node: &'a Node<'a>,
    token: &'a str,
}

impl Client<'_> {
    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        let request = self
            .node
            .http
            .request(method.parse().unwrap(), format!("{}{path}", self.node.url));
        if self.token.is_empty() {
            request
        } else {
            request.bearer_auth(self.token)
        }
    }

    pub fn get(&self, path: &str) -> ApiResponse {
        send(self.request("GET", path))
    }

    pub fn post(&self, path: &str, body: Value) -> ApiResponse {
        send(self.request("POST", path).json(&body))
    }

    /// The command, set to act on the server.
    pub fn command(&self, words: &str) -> Command {
        let mut command = self.node.project.command(words);
        command
            .env("BACKSTITCH_SERVER", &self.node.url)
            .env("BACKSTITCH_TOKEN", self.token)
            .env("BACKSTITCH_STORE", "memory");
        command
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> Output {
        self.node.project.spawn(&mut self.command(words)).wait()
    }

    /// Gives the version.
    #[track_caller]
    pub fn deploy(&self, name: &str, workflow: &str) -> Value {
        self.node
            .project
            .write_workflow(&format!("{name}.yaml"), workflow);
        self.run(&format!("deploy {name}.yaml --json"))
            .exits(0)
            .json()["version"]
            .take()
    }

    /// Gives the run as it is once it is durable.
    #[track_caller]
    pub fn start(&self, workflow: &str, id: &str, inputs: Value) -> Value {
        self.post(
            &format!("/v1/workflows/{workflow}/runs"),
            json!({"id": id, "inputs": inputs}),
        )
        .ok()
    }

    /// Gives the run once it rests.
    #[track_caller]
    pub fn finish(&self, workflow: &str, id: &str, inputs: Value) -> Value {
        self.start(workflow, id, inputs);
        self.wait(id)
    }

    #[track_caller]
    pub fn wait(&self, id: &str) -> Value {
        self.get(&format!("/v1/runs/{id}?wait=200s")).ok()
    }

    #[track_caller]
    pub fn await_status(&self, id: &str, status: &str) -> Value {
        eventually(&format!("{id} is {status}"), || {
            Some(self.get(&format!("/v1/runs/{id}")).ok()).filter(|run| run["status"] == status)
        })
    }
}

pub fn send(request: RequestBuilder) -> ApiResponse {
    let response: Response = request.send().unwrap();
    ApiResponse {
        status: response.status().as_u16(),
        headers: response.headers().clone(),
        text: response.text().unwrap(),
    }
}

#[derive(Debug)]
pub struct ApiResponse {
    pub status: u16,
    pub headers: reqwest::header::HeaderMap,
    pub text: String,
}

impl ApiResponse {
    /// A refusal must also be a problem document, and one for a quota must say when to try again.
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text);
        if status >= 400 {
            assert_eq!(self.headers["content-type"], "application/problem+json");
            assert_eq!(self.json()["status"], status);
        }
        assert!(status != 429 || self.headers.contains_key("retry-after"));
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(
            self.text.contains(text),
            "{text:?} is not in: {}",
            self.text
        );
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        self.is(200).json()
    }
}
