//! Checks that a document has the keys and the sorts of value that the grammar allows.

use super::grammar::{KINDS, STEPS, WORKFLOW};
use super::{KeySet, MAX_COUNT, Naming, Required, ValueForm, count_of, split_target};
use crate::Json;
use crate::diagnostic::{Problem, Problems, listed, nearest, quoted};
use crate::document::{Node, Span};
use crate::expression::OPEN;
use crate::units::duration_of;

/// What other workflow languages call our keys.
const SYNONYMS: [(&str, &str); 14] = [
    ("needs", "wait_for"),
    ("depends_on", "wait_for"),
    ("after", "wait_for"),
    ("if", "when"),
    ("args", "with"),
    ("arguments", "with"),
    ("inputs", "with"),
    ("run", "uses"),
    ("retries", "retry"),
    ("max_retries", "retry"),
    ("jobs", "steps"),
    ("output", "return"),
    ("outputs", "return"),
    ("items", "source"),
];

pub(crate) fn check_workflow(root: Node<'_>, problems: &mut Problems) {
    GrammarCheck { problems }.value(root, &ValueForm::KeySet(&WORKFLOW), "a workflow");
}

pub(crate) fn check_steps(steps: Node<'_>, problems: &mut Problems) {
    GrammarCheck { problems }.value(steps, &STEPS, "the steps");
}

struct GrammarCheck<'a> {
    problems: &'a mut Problems,
}

impl GrammarCheck<'_> {
    /// `label` is how a message names the value.
    fn value(&mut self, node: Node<'_>, form: &ValueForm, label: &str) {
        let value = node.value();
        let Some(form) = form.matching_form(value) else {
            return self.problems.add(mismatch(node, form, label));
        };
        let text = value.as_str().unwrap_or_default();
        let problem = |message: String| Problem::new(node.span(), message);
        match form {
            ValueForm::Count(least)
                if count_of(value).is_none_or(|count| u64::from(count) < *least) =>
            {
                let message = format!("{label} must be a whole number from {least} to {MAX_COUNT}");
                self.problems.add(problem(message));
            }
            ValueForm::Duration if text.contains(OPEN) => {
                let problem = problem(format!("{label} cannot be an expression"));
                self.problems
                    .add(problem.help("write the duration out, such as `10s`"));
            }
            ValueForm::Duration => {
                if let Err(message) = duration_of(value) {
                    self.problems.add(problem(message));
                }
            }
            ValueForm::Computed if value.as_str().is_some() && !text.contains(OPEN) => {
                let problem = problem(format!(
                    "{label} needs an expression, and this is plain text"
                ));
                self.problems.add(problem.help(as_expression(text)));
            }
            ValueForm::Target if split_target(text).is_none() => {
                let help =
                    "name a plugin from `plugins`, or a standard one, and its step: `http/get`";
                let message = format!("{} is not of the form `plugin/step`", quoted(text));
                self.problems.add(problem(message).help(help));
            }
            ValueForm::Name(naming) => self.name(*naming, text, node.span()),
            ValueForm::Choice(choices) if !choices.contains(&text) => {
                let help = match nearest(text, choices.iter().copied()) {
                    Some(choice) => format!("did you mean `{choice}`?"),
                    None => format!("write {}", listed(choices.iter().copied(), "or")),
                };
                let message = format!("{label} cannot be {}", quoted(text));
                self.problems.add(problem(message).help(help));
            }
            ValueForm::List(element) => {
                let label = format!("an element of {label}");
                node.items()
                    .for_each(|item| self.value(item, element, &label));
            }
            ValueForm::Named(naming, entry) => {
                for (name, node) in node.entries() {
                    self.name(*naming, name, node.key_span());
                    self.value(node, entry, &quoted(name));
                }
            }
            ValueForm::KeySet(record) => self.record(node, record, label),
            ValueForm::Step => self.step(node, label),
            _ => {}
        }
    }

    fn name(&mut self, naming: Naming, name: &str, span: Span) {
        if let Some(rule) = naming.broken_by(name) {
            let message = format!("{} cannot be called {}", naming.noun(), quoted(name));
            self.problems.add(Problem::new(span, message).help(rule));
        }
    }

    fn record(&mut self, node: Node<'_>, record: &KeySet, label: &str) {
        // A misspelt key is one mistake, not also a missing key.
        let mut meant = Vec::new();
        for (name, entry) in node.entries() {
            let Some(key) = record.key(name) else {
                let likely = likely_key(name, record.keys().map(|key| key.name));
                let help = misplaced(name, record)
                    .or_else(|| likely.map(|key| did_you_mean(name, key)))
                    .or_else(|| belongs_outside(name, record))
                    .or_else(|| {
                        self.problems
                            .suggest(name, "keys", record.keys().map(|key| key.name))
                    });
                let message = format!("unknown key {} in {label}", quoted(name));
                self.problems
                    .add(Problem::new(entry.key_span(), message).maybe_help(help));
                meant.extend(likely);
                continue;
            };
            self.value(entry, &key.form, &quoted(name));
        }
        let has = |key: &str| node.get(key).is_some() || meant.contains(&key);
        for key in record.keys() {
            if let Some(other) = key.beside.filter(|other| !has(other))
                && let Some(entry) = node.get(key.name)
            {
                let message = format!("`{}` means nothing without `{other}`", key.name);
                let help = format!("add `{other}`, or remove `{}`", key.name);
                self.problems
                    .add(Problem::new(entry.key_span(), message).help(help));
            }
        }
        let (Required::ExactlyOne(keys) | Required::AtLeastOne(keys)) = record.rule else {
            return;
        };
        if !keys.iter().any(|key| has(key)) {
            let message = format!("{label} needs {}", listed(keys.iter().copied(), "or"));
            self.problems.add(Problem::new(node.key_span(), message));
        }
        if matches!(record.rule, Required::ExactlyOne(_)) {
            self.at_most_one(node, keys, label, "remove one of them");
        }
    }

    fn at_most_one(&mut self, node: Node<'_>, keys: &[&str], label: &str, help: &str) {
        let mut present = node.entries().filter(|(name, _)| keys.contains(&&***name));
        if let (Some((first, _)), Some((second, entry))) = (present.next(), present.next()) {
            let message = format!("{label} has both `{first}` and `{second}`");
            self.problems
                .add(Problem::new(entry.key_span(), message).help(help));
        }
    }

    fn step(&mut self, node: Node<'_>, name: &str) {
        let label = format!("the step {name}");
        let kinds = || KINDS.iter().map(KeySet::kind);
        let written = node
            .entries()
            .filter_map(|(key, _)| KINDS.iter().find(|kind| kind.kind() == &**key));
        match written.collect::<Vec<_>>()[..] {
            [kind] => self.record(node, kind, &label),
            [_, _, ..] => {
                let help = "a step does one thing; make two steps of it";
                self.at_most_one(node, &kinds().collect::<Vec<_>>(), &label, help);
            }
            [] => {
                let meant = node.entries().find_map(|(key, _)| {
                    let likely = likely_key(key, kinds()).filter(|_| kinds_with(key).is_empty())?;
                    KINDS.iter().find(|kind| kind.kind() == likely)
                });
                if let Some(kind) = meant {
                    return self.record(node, kind, &label);
                }
                let message = format!("{label} does not say what it does");
                let help = format!("give it one of {}", listed(kinds(), "or"));
                self.problems
                    .add(Problem::new(node.key_span(), message).help(help));
            }
        }
    }
}

fn likely_key(
    written: &str,
    mut known: impl Iterator<Item = &'static str> + Clone,
) -> Option<&'static str> {
    nearest(written, known.clone()).or_else(|| {
        let (_, ours) = SYNONYMS.iter().find(|(theirs, _)| *theirs == written)?;
        known.find(|key| key == ours)
    })
}

fn did_you_mean(written: &str, key: &str) -> String {
    if written.eq_ignore_ascii_case(key) {
        format!("keys are case-sensitive: write `{key}`")
    } else {
        format!("did you mean `{key}`?")
    }
}

fn kinds_with(key: &str) -> Vec<&'static str> {
    let kinds = KINDS.iter().filter(|kind| kind.key(key).is_some());
    kinds.map(KeySet::kind).collect()
}

/// Help for a key of a step that belongs one level down, or to another kind of step.
fn misplaced(key: &str, step: &KeySet) -> Option<String> {
    let kind = step.kind();
    step.key("wait_for")?;
    if step
        .key(kind)?
        .form
        .record()
        .is_some_and(|inner| inner.key(key).is_some())
    {
        return Some(format!("it belongs inside `{kind}`: indent it"));
    }
    let kinds = kinds_with(key);
    (!kinds.is_empty()).then(|| format!("it goes with {}, not `{kind}`", listed(kinds, "or")))
}

/// Help for a key of a step that was written inside its `map`, `around` or the like.
fn belongs_outside(key: &str, inner: &KeySet) -> Option<String> {
    let names = |record: &KeySet| record.keys().map(|key| key.name);
    let step = KINDS.iter().find(|step| {
        let own = step.key(step.kind()).and_then(|key| key.form.record());
        own.is_some_and(|own| names(own).eq(names(inner)))
    })?;
    step.key(key)?;
    Some(format!(
        "it belongs beside `{}`, not inside it",
        step.kind()
    ))
}

/// How to write `text` as an expression.
fn as_expression(text: &str) -> String {
    let text = text.trim();
    let inside = text
        .strip_prefix("{{")
        .and_then(|rest| rest.strip_suffix("}}"));
    let inside = inside.unwrap_or(text).trim();
    let computed = quoted(&format!("${{{{ {inside} }}}}"));
    if inside.contains(['.', '[', '=', '<', '>', '|']) || inside.len() < text.len() {
        return format!("write {computed}");
    }
    let literal = quoted(&format!("${{{{ '{}' }}}}", inside.replace('\'', "\\'")));
    format!("write {computed}, or {literal} for the text itself")
}

fn mismatch(node: Node<'_>, form: &ValueForm, label: &str) -> Problem {
    let value = node.value();
    let found = if value.is_null() {
        "empty"
    } else {
        value.kind()
    };
    let problem = Problem::new(
        node.span(),
        format!("{label} must be {}, not {found}", form.describe()),
    );
    let admits = |value: Json| form.matching_form(&value).is_some();
    let help: String = match (value, form) {
        (Json::String(text), _) if text.contains(OPEN) => {
            "an expression cannot be used here".into()
        }
        (Json::String(text), ValueForm::Step) if text.contains('/') => {
            format!("write {}", quoted(&format!("{{uses: {text}}}")))
        }
        (Json::Null, ValueForm::KeySet(record)) if record.key("plugins").is_some() => {
            "start with `steps:`".into()
        }
        (Json::String(_), ValueForm::Flag) => "write `true` or `false`, without quotes".into(),
        (Json::String(text), _) if admits(OPEN.into()) => format!(
            "write {}",
            quoted(&format!(
                "${{{{ {} }}}}",
                text.trim_matches(['{', '}', ' '])
            ))
        ),
        (Json::List(_), ValueForm::Named(..)) => {
            "write `NAME:` before each entry, in place of `-`".into()
        }
        (Json::Bool(_), ValueForm::List(_)) if label == "`required`" => {
            "an input is required unless it has a `default`".into()
        }
        (Json::Number(_) | Json::Bool(_), ValueForm::Text) => "put it in quotes".into(),
        (Json::String(_) | Json::Map(_), ValueForm::List(_)) => {
            "put it in `[ ]`, or after `- `".into()
        }
        _ => return problem,
    };
    problem.help(help)
}

impl ValueForm {
    /// The form that applies to `value`, if `value` is the right sort of thing at all.
    fn matching_form(&self, value: &Json) -> Option<&Self> {
        let admitted = match (self, value) {
            (Self::Either(forms), _) => {
                return forms.iter().find_map(|form| form.matching_form(value));
            }
            (Self::Expression, Json::String(text)) => text.contains(OPEN),
            (Self::Any | Self::Computed, _)
            | (Self::Null, Json::Null)
            | (Self::False, Json::Bool(false))
            | (Self::Flag, Json::Bool(_))
            | (Self::Count(_) | Self::Duration, Json::Number(_))
            | (
                Self::Text | Self::Duration | Self::Target | Self::Name(_) | Self::Choice(_),
                Json::String(_),
            )
            | (Self::List(_), Json::List(_))
            | (Self::Map | Self::Named(..) | Self::KeySet(_) | Self::Step, Json::Map(_)) => true,
            _ => false,
        };
        admitted.then_some(self)
    }

    fn record(&self) -> Option<&'static KeySet> {
        match self {
            Self::KeySet(record) => Some(record),
            Self::Either(forms) => forms.iter().find_map(Self::record),
            _ => None,
        }
    }

    fn describe(&self) -> String {
        let noun = match self {
            Self::Either(forms) => {
                let forms = forms.iter().filter(|form| !matches!(form, Self::Null));
                return forms.map(Self::describe).collect::<Vec<_>>().join(" or ");
            }
            Self::Any | Self::Computed => "a value",
            Self::Null => "empty",
            Self::False => "`false`",
            Self::Flag => "a boolean",
            Self::Text | Self::Choice(_) => "a string",
            Self::Count(_) => "a whole number",
            Self::Duration => "a duration",
            Self::Expression => "an expression",
            Self::Target => "`plugin/step`",
            Self::Name(_) => "a name",
            Self::List(_) => "a list",
            Self::Map | Self::Named(..) | Self::KeySet(_) | Self::Step => "a map",
        };
        noun.to_owned()
    }
}
