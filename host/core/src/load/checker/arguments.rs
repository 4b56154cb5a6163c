//! Checks a `with` against what its callee takes, as far as that is known before the run.

use super::Checker;
use super::values::{each_string, is_text};
use crate::Json;
use crate::diagnostic::{Problem, nearest, quoted};
use crate::document::Node;
use crate::expression::{OPEN, Reference, Segment};
use crate::json::MAX_DEPTH;
use crate::plan::Plan;
use crate::schema::{Schema, Violation, ViolationKind};

/// High, since most violations may be about expressions, and those are ignored.
const MAX_VIOLATIONS: usize = 1000;

impl Checker<'_> {
    /// `callee` is where the plugin step is named. The engine supplies the arguments in `added`.
    pub(super) fn check_arguments(
        &mut self,
        schema: &Schema,
        callee: Node<'_>,
        with: Option<Node<'_>>,
        added: &[&str],
    ) {
        let Some(written) = written_arguments(with) else {
            return;
        };
        let arguments = written.with(added.iter().map(|name| (*name, Json::Null)));
        let mut violations = schema.violations(&arguments, MAX_VIOLATIONS);
        violations.retain(|violation| match violation.path.first() {
            Some(Segment::Key(key)) => !added.contains(&&**key),
            _ => {
                added.is_empty()
                    || matches!(violation.kind, ViolationKind::Missing(_)) && !violation.conditional
                    || matches!(&violation.kind, ViolationKind::Unknown { .. })
            }
        });
        self.report_violations(violations, callee, with, "argument");
    }

    /// `callee` is where the file is named.
    pub(super) fn check_inputs(&mut self, child: &Plan, callee: Node<'_>, with: Option<Node<'_>>) {
        let Some(written) = written_arguments(with) else {
            return;
        };
        let whole = |kind| Violation {
            path: Vec::new(),
            kind,
            conditional: false,
        };
        let mut violations = Vec::new();
        for (name, input) in &child.inputs {
            match written.get(name) {
                Some(value) if input.is_default(value) => {}
                Some(value) => {
                    violations.extend(
                        input
                            .schema
                            .violations(value, MAX_VIOLATIONS)
                            .into_iter()
                            .map(|mut violation| {
                                violation.path.insert(0, Segment::Key(name.clone()));
                                violation
                            }),
                    );
                }
                None if input.default.is_none() => {
                    violations.push(whole(ViolationKind::Missing(name.clone())))
                }
                None => {}
            }
        }
        let given = written.as_map().into_iter().flat_map(|given| given.keys());
        let keys: Vec<_> = given
            .filter(|key| !child.inputs.contains_key(*key))
            .cloned()
            .collect();
        if !keys.is_empty() {
            let known = child.inputs.keys().cloned().collect();
            violations.push(whole(ViolationKind::Unknown { keys, known }));
        }
        self.report_violations(violations, callee, with, "input");
    }

    fn report_violations(
        &mut self,
        mut violations: Vec<Violation>,
        callee: Node<'_>,
        with: Option<Node<'_>>,
        noun: &str,
    ) {
        let name = quoted(callee.value().as_str().unwrap_or_default());
        if let Some(with) = with.filter(|_| !violations.is_empty()) {
            let any_computed = is_computed(with);
            violations.retain(|violation| {
                !(violation.conditional && any_computed) && is_certain(violation, with)
            });
        }
        // Unknown keys go first: a misspelt one is not reported again as missing.
        violations
            .sort_by_key(|violation| !matches!(violation.kind, ViolationKind::Unknown { .. }));
        let mut meant = Vec::new();
        for violation in &violations {
            let node = with.map_or(callee, |with| locate(with, &violation.path));
            let place = |key: Option<&crate::Name>| {
                let path = violation
                    .path
                    .iter()
                    .cloned()
                    .chain(key.cloned().map(Segment::Key))
                    .collect();
                let place = Reference {
                    root: "".into(),
                    path,
                }
                .to_string();
                quoted(place.trim_start_matches('.'))
            };
            match &violation.kind {
                ViolationKind::Unknown { keys, known } => {
                    let known = || known.iter().map(|name| &**name);
                    for key in keys {
                        let help = self.problems.suggest(key, &format!("{noun}s"), known());
                        let likely = help.as_ref().and_then(|_| nearest(key, known()));
                        meant.extend(likely.map(|likely| (&violation.path, likely)));
                        let span = node.get(key).map_or(callee.span(), Node::key_span);
                        let message = format!("{name} has no {noun} {}", place(Some(key)));
                        self.problems
                            .add(Problem::new(span, message).maybe_help(help));
                    }
                }
                ViolationKind::Missing(key) if meant.contains(&(&violation.path, &**key)) => {}
                ViolationKind::Missing(key) => {
                    let message = format!("{name} needs the {noun} {}", place(Some(key)));
                    self.problems
                        .add(Problem::new(node.span(), message).help("add it under `with`"));
                }
                kind if violation.path.is_empty() => {
                    self.problems.add(Problem::new(
                        node.span(),
                        format!("the `with` of {name} {kind}"),
                    ));
                }
                kind => {
                    let message = format!("the {noun} {} of {name} {kind}", place(None));
                    self.problems.add(Problem::new(node.span(), message));
                }
            }
        }
    }
}

/// The arguments as a map, or `None` if they are not known until the run or are already refused.
fn written_arguments(with: Option<Node<'_>>) -> Option<Json> {
    match with.map(Node::value) {
        None | Some(Json::Null) => Some(Json::empty_map()),
        Some(map @ Json::Map(_)) if map.depth() <= MAX_DEPTH => Some(map.clone()),
        Some(_) => None,
    }
}

/// Whether the violation stands whatever the expressions in `with` give.
fn is_certain(violation: &Violation, with: Node<'_>) -> bool {
    let node = locate(with, &violation.path);
    match (&violation.kind, node.text()) {
        (ViolationKind::Missing(_) | ViolationKind::Unknown { .. }, _)
        | (ViolationKind::Type(_), None) => true,
        (ViolationKind::Type(_), Some(text)) => is_text(text),
        (ViolationKind::Other(_), _) => !is_computed(node),
    }
}

fn is_computed(node: Node<'_>) -> bool {
    let mut computed = false;
    each_string(node, &mut |_, text| computed |= text.contains(OPEN));
    computed
}

/// The part of `node` that `path` leads to, or as far as it leads.
pub(super) fn locate<'n>(mut node: Node<'n>, path: &[Segment]) -> Node<'n> {
    for segment in path {
        let next = match segment {
            Segment::Key(key) => node.get(key),
            // A validator cannot tell the key `0` from the position.
            Segment::Index(index) => usize::try_from(*index)
                .ok()
                .and_then(|index| node.at(index).or_else(|| node.get(&index.to_string()))),
        };
        match next {
            Some(next) => node = next,
            None => break,
        }
    }
    node
}
