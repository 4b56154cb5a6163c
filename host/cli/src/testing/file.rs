//! Reads a `*.test.yaml` file, and reports all that is wrong with it at once.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use backstitch::Status;
use backstitch_core::diagnostic::{Problem, nearest};
use backstitch_core::document::{Document, Node, Span};
use backstitch_core::plan::duration_of;
use backstitch_core::{Failure, Json};
use backstitch_machine::Outcome;
use serde_json::{Map, Value};

use super::expect::Expected;
use super::mocks::Mock;
use crate::data::read_document;

/// How long a test may take, in real time, unless it says.
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct TestFile {
    pub document: Document,
    pub workflow: PathBuf,
    pub tests: Vec<Case>,
}

pub struct Case {
    pub name: String,
    pub inputs: Map<String, Value>,
    pub context: Map<String, Value>,
    pub secrets: Vec<(String, String)>,
    pub mocks: Vec<(String, Mock)>,
    pub payloads: Vec<(String, Json)>,
    /// The paths under `mocks` and `payloads`, and where each is written.
    pub paths: Vec<(String, Span)>,
    pub skip: Duration,
    pub timeout: Duration,
    pub expected: Expected,
}

impl TestFile {
    pub fn read(path: &Path) -> Result<Self> {
        let document = read_document(path)?;
        let (root, mut reader) = (document.root(), Reader::default());
        reader.check_keys(root, &["workflow", "secrets", "mocks", "tests"]);
        let workflow = reader
            .required(root, "workflow")
            .map(|node| reader.text(node))
            .unwrap_or_default();
        let tests = reader
            .required(root, "tests")
            .map(|tests| reader.items(tests))
            .unwrap_or_default();
        if let Some(empty) = root
            .get("tests")
            .filter(|_| tests.is_empty() && reader.problems.is_empty())
        {
            reader.problems.push(
                Problem::new(empty.span(), "there are no tests")
                    .help("add one, such as `- name: it succeeds`"),
            );
        }
        let tests = tests
            .into_iter()
            .map(|test| reader.case(root, test))
            .collect();
        if !reader.problems.is_empty() {
            return Err(document.diagnose(reader.problems).into());
        }
        let folder = path.parent().unwrap_or(Path::new(""));
        Ok(Self {
            workflow: folder.join(workflow.trim_start_matches("./")),
            tests,
            document,
        })
    }
}

#[derive(Default)]
struct Reader {
    problems: Vec<Problem>,
}

impl Reader {
    fn expect(&mut self, node: Node<'_>, is_right: bool, what: &str) {
        if !is_right {
            self.problems.push(Problem::new(
                node.span(),
                format!("expected {what}, found {}", node.value().kind()),
            ));
        }
    }

    fn entries<'a>(&mut self, node: Option<Node<'a>>) -> Vec<(String, Node<'a>)> {
        node.inspect(|node| {
            self.expect(
                *node,
                matches!(node.value(), Json::Map(_) | Json::Null),
                "a map",
            )
        });
        node.into_iter()
            .flat_map(Node::entries)
            .map(|(key, value)| (key.to_string(), value))
            .collect()
    }

    fn items<'a>(&mut self, node: Node<'a>) -> Vec<Node<'a>> {
        self.expect(node, node.value().as_list().is_some(), "a list");
        node.items().collect()
    }

    fn text(&mut self, node: Node<'_>) -> String {
        self.expect(
            node,
            !matches!(node.value(), Json::Map(_) | Json::List(_) | Json::Null),
            "text",
        );
        node.value().to_text()
    }

    fn texts(&mut self, node: Node<'_>) -> Vec<String> {
        self.items(node)
            .into_iter()
            .map(|item| self.text(item))
            .collect()
    }

    fn values(&mut self, node: Option<Node<'_>>) -> Map<String, Value> {
        self.entries(node)
            .into_iter()
            .map(|(key, node)| (key, node.value().to_exact_value()))
            .collect()
    }

    fn parsed<T>(
        &mut self,
        node: Option<Node<'_>>,
        parse: impl Fn(&Json) -> Result<T, String>,
    ) -> Option<T> {
        let node = node?;
        parse(node.value())
            .map_err(|why| self.problems.push(Problem::new(node.span(), why)))
            .ok()
    }

    fn required<'a>(&mut self, map: Node<'a>, key: &str) -> Option<Node<'a>> {
        let node = map.get(key);
        self.problems.extend(
            node.is_none()
                .then(|| Problem::new(map.span(), format!("the key `{key}` is missing"))),
        );
        node
    }

    fn check_keys(&mut self, map: Node<'_>, known: &[&str]) {
        for (key, node) in self
            .entries(Some(map))
            .into_iter()
            .filter(|(key, _)| !known.contains(&&**key))
        {
            let help = nearest(&key, known.iter().copied()).map_or_else(
                || format!("the keys here are {}", known.join(", ")),
                |near| format!("did you mean `{near}`?"),
            );
            self.problems
                .push(Problem::new(node.key_span(), format!("unknown key `{key}`")).help(help));
        }
    }

    /// What `test` says comes before what the whole file does.
    fn case(&mut self, file: Node<'_>, test: Node<'_>) -> Case {
        self.check_keys(
            test,
            &[
                "name", "inputs", "context", "secrets", "mocks", "payloads", "skip", "timeout",
                "expect",
            ],
        );
        let mut both = |key| [self.entries(test.get(key)), self.entries(file.get(key))].concat();
        let (secrets, mocks, payloads) = (both("secrets"), both("mocks"), both("payloads"));
        Case {
            name: self
                .required(test, "name")
                .map(|name| self.text(name))
                .unwrap_or_default(),
            inputs: self.values(test.get("inputs")),
            context: self.values(test.get("context")),
            secrets: secrets
                .into_iter()
                .rev()
                .map(|(name, value)| (name, self.text(value)))
                .collect(),
            paths: mocks
                .iter()
                .chain(&payloads)
                .map(|(path, node)| (path.clone(), node.key_span()))
                .collect(),
            mocks: mocks
                .into_iter()
                .map(|(path, mock)| (path, self.mock(mock)))
                .collect(),
            payloads: payloads
                .into_iter()
                .map(|(path, payload)| (path, payload.value().clone()))
                .collect(),
            skip: self
                .parsed(test.get("skip"), duration_of)
                .unwrap_or_default(),
            timeout: self
                .parsed(test.get("timeout"), duration_of)
                .unwrap_or(TIMEOUT),
            expected: test
                .get("expect")
                .map(|expect| self.expected(expect))
                .unwrap_or_default(),
        }
    }

    fn mock(&mut self, node: Node<'_>) -> Mock {
        let run = self.outcomes(node, &["result", "fail", "undo", "compensate"]);
        let mut callback = |key| {
            let given = node
                .get(key)
                .or_else(|| node.items().find_map(|attempt| attempt.get(key)));
            given
                .map(|given| self.outcomes(given, &["result", "fail"]))
                .unwrap_or_default()
        };
        Mock {
            undo: callback("undo"),
            compensate: callback("compensate"),
            run,
        }
    }

    /// One for each attempt.
    fn outcomes(&mut self, node: Node<'_>, keys: &[&str]) -> Vec<Outcome> {
        let attempts = if node.value().as_list().is_some() {
            node.items().collect()
        } else {
            vec![node]
        };
        let mut outcome = |attempt: Node<'_>| {
            self.check_keys(attempt, keys);
            match (attempt.get("result"), attempt.get("fail")) {
                (result, None) => Outcome::Done(
                    result
                        .map(|result| result.value().clone())
                        .unwrap_or_default(),
                ),
                (result, Some(fail)) => {
                    self.problems.extend(result.map(|result| {
                        Problem::new(
                            result.key_span(),
                            "an attempt has a `result` or a `fail`, not both",
                        )
                        .help("list the attempts: `[{fail: …}, {result: …}]`")
                    }));
                    Outcome::Failed(self.failure(fail))
                }
            }
        };
        attempts.into_iter().map(&mut outcome).collect()
    }

    /// A code alone will do.
    fn failure(&mut self, node: Node<'_>) -> Failure {
        const MESSAGE: &str = "the test made the step fail";
        if let Some(code) = node.value().as_str() {
            return Failure::new(code, MESSAGE);
        }
        self.check_keys(node, &["code", "message", "details"]);
        let code = self
            .required(node, "code")
            .map(|code| self.text(code))
            .unwrap_or_default();
        let message = node
            .get("message")
            .map_or(MESSAGE.into(), |message| self.text(message));
        Failure {
            details: node
                .get("details")
                .map(|details| details.value().clone())
                .unwrap_or_default(),
            ..Failure::new(&code, message)
        }
    }

    fn expected(&mut self, node: Node<'_>) -> Expected {
        self.check_keys(
            node,
            &[
                "status",
                "result",
                "errors",
                "ran",
                "undone",
                "compensated",
                "waiting",
                "outstanding",
                "left",
            ],
        );
        let errors = node.get("errors").map(|errors| self.items(errors));
        errors.iter().flatten().for_each(|error| {
            self.check_keys(*error, &["step", "phase", "code", "message", "details"])
        });
        let mut paths = |key| node.get(key).map(|paths| self.texts(paths));
        Expected {
            ran: paths("ran"),
            undone: paths("undone"),
            compensated: paths("compensated"),
            waiting: paths("waiting"),
            outstanding: paths("outstanding"),
            left: paths("left"),
            status: self.parsed(node.get("status"), |status| {
                status.to_text().parse::<Status>()
            }),
            result: node.get("result").map(|result| result.value().clone()),
            errors: errors.map(|errors| errors.iter().map(|error| error.value().clone()).collect()),
        }
    }
}
