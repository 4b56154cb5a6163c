//! Finds and reads `*.test.yaml` files. All that is wrong with one is reported at once.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use backstitch_core::diagnostic::{Problem, nearest};
use backstitch_core::document::{Document, Node, Span};
use backstitch_core::plan::duration_of;
use backstitch_core::{Diagnostics, Failure, Json};
use backstitch_machine::Outcome;
use backstitch_runtime::Status;
use serde_json::{Map, Value};

use super::expect::Expected;
use super::mocks::Mock;

/// How long a test may take, in real time, unless it says.
const TIMEOUT: Duration = Duration::from_secs(60);

const SUFFIXES: [&str; 3] = [".test.yaml", ".test.yml", ".test.json"];

/// Folders of dependencies and build output, which are not searched.
const SKIPPED: [&str; 3] = ["node_modules", "target", "venv"];

/// The tests of one workflow.
pub struct TestFile {
    /// In the order that they are written.
    pub tests: Vec<TestCase>,
    pub(super) document: Document,
    pub(super) workflow: PathBuf,
}

/// One test.
pub struct TestCase {
    /// Its name.
    pub name: String,
    pub(super) inputs: Map<String, Value>,
    pub(super) context: Map<String, Value>,
    pub(super) secrets: Vec<(String, String)>,
    pub(super) mocks: Vec<(String, Mock)>,
    pub(super) payloads: Vec<(String, Json)>,
    /// The keys under `mocks` and `payloads`, and where each is written.
    pub(super) patterns: Vec<(String, Span)>,
    /// How much time may be skipped while the run is halted.
    pub(super) skip: Duration,
    pub(super) timeout: Duration,
    pub(super) expected: Expected,
}

impl TestFile {
    /// `document` was read from `path`, to which the workflow's path is relative.
    pub fn new(path: &Path, document: Document) -> Result<Self, Diagnostics> {
        let (root, mut parser) = (document.root(), TestParser::default());
        parser.check_keys(root, &["workflow", "secrets", "mocks", "tests"]);
        let workflow = parser
            .required(root, "workflow")
            .map(|node| parser.text(node))
            .unwrap_or_default();
        let tests = parser
            .required(root, "tests")
            .map(|tests| parser.items(tests))
            .unwrap_or_default();
        if let Some(empty) = root
            .get("tests")
            .filter(|_| tests.is_empty() && parser.problems.is_empty())
        {
            parser.problems.push(
                Problem::new(empty.span(), "there are no tests")
                    .help("add one, such as `- name: it succeeds`"),
            );
        }
        let tests = tests
            .into_iter()
            .map(|test| parser.case(root, test))
            .collect();
        if !parser.problems.is_empty() {
            return Err(document.diagnose(parser.problems));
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
struct TestParser {
    problems: Vec<Problem>,
}

impl TestParser {
    fn expect(&mut self, node: Node<'_>, is_right: bool, what: &str) {
        if !is_right {
            self.problems.push(Problem::new(
                node.span(),
                format!("expected {what}, found {}", node.value().kind()),
            ));
        }
    }

    fn entries<'a>(&mut self, node: Option<Node<'a>>) -> Vec<(String, Node<'a>)> {
        if let Some(node) = node {
            self.expect(
                node,
                matches!(node.value(), Json::Map(_) | Json::Null),
                "a map",
            );
        }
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
        if node.is_none() {
            self.problems.push(Problem::new(
                map.span(),
                format!("the key `{key}` is missing"),
            ));
        }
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

    /// The test's own secrets and mocks take precedence over the file's.
    fn case(&mut self, file: Node<'_>, test: Node<'_>) -> TestCase {
        self.check_keys(
            test,
            &[
                "name", "inputs", "context", "secrets", "mocks", "payloads", "skip", "timeout",
                "expect",
            ],
        );
        let mut both = |key| [self.entries(test.get(key)), self.entries(file.get(key))].concat();
        let (secrets, mocks, payloads) = (both("secrets"), both("mocks"), both("payloads"));
        TestCase {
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
            patterns: mocks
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

    /// A map, or just a code.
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
        for error in errors.iter().flatten() {
            self.check_keys(*error, &["step", "phase", "code", "message", "details"]);
        }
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

/// Adds `path` to `files`, or the test files under it if it is a folder. Links to folders are not
/// followed, so a cycle of them does no harm.
pub fn find_test_files(path: &Path, files: &mut Vec<PathBuf>) -> std::io::Result<()> {
    if !fs::metadata(path)?.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    let mut entries = fs::read_dir(path)?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let (name, path) = (
            entry.file_name().to_string_lossy().into_owned(),
            entry.path(),
        );
        let is_wanted = match entry.file_type()?.is_dir() {
            true => !SKIPPED.contains(&&*name),
            false => SUFFIXES.iter().any(|suffix| name.ends_with(suffix)) && path.is_file(),
        };
        if is_wanted && !name.starts_with('.') {
            find_test_files(path.strip_prefix(".").unwrap_or(&path), files)?;
        }
    }
    Ok(())
}
