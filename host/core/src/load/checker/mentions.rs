//! Checks each name that an expression mentions, and turns mentions of steps into edges.

use super::Checker;
use crate::Name;
use crate::diagnostic::{Problem, quoted};
use crate::document::{Node, Span};
use crate::expression::{Expression, OPEN, Reference};

/// The variables that every expression can see.
pub(super) const GLOBAL_VARIABLES: [&str; 4] = ["inputs", "steps", "context", "run"];

/// What is wrong with a mention: the message, the help, and the word to point at.
struct MentionError(String, Option<String>, Name);

impl Checker<'_> {
    pub(super) fn mentions(&mut self, expression: &Expression, span: Span) {
        let problem = |message| Problem::new(span, message).near(&expression.source);
        if let Some((root, name)) = self.hyphenated(&expression.source) {
            let written = format!("{root}.{name}");
            let message = format!("in {}, the hyphen is read as a minus", quoted(&written));
            let help = format!("write {}", quoted(&format!("{root}['{name}']")));
            return self
                .problems
                .add(problem(message).near(&written).help(help));
        }
        for reference in &expression.references {
            if let Err(MentionError(message, help, word)) = self.mention(reference, span) {
                let path = format!("{}.{word}", reference.root);
                self.problems
                    .add(problem(message).near(&path).near(&word).maybe_help(help));
            }
        }
    }

    pub(super) fn wait_for(&mut self, node: Node<'_>) {
        let Some(name) = node.text() else { return };
        if let Err(MentionError(message, mut help, _)) = self.need(name, node.span()) {
            if name.contains(OPEN) || name.starts_with("steps.") {
                help = Some("`wait_for` takes the bare names of steps".into());
            }
            self.problems
                .add(Problem::new(node.span(), message).maybe_help(help));
        }
    }

    fn mention(&mut self, reference: &Reference, span: Span) -> Result<(), MentionError> {
        let root = &reference.root;
        match (&**root, reference.first_key()) {
            ("steps", Some(name)) => self.need(name, span),
            ("secrets", Some(name)) => self.secret(name),
            ("steps" | "secrets", None) => Err(MentionError(
                format!("`{root}` needs a name that is written out"),
                Some(format!(
                    "write `{root}.NAME` or `{root}['NAME']`, so that what a step needs is known at load"
                )),
                root.clone(),
            )),
            ("inputs", Some(name)) if !self.inputs.contains(name) => {
                let help =
                    self.problems
                        .suggest(name, "inputs", self.inputs.iter().map(|name| &**name));
                let help = help.unwrap_or_else(|| "declare it under `inputs`".into());
                Err(MentionError(
                    format!("there is no input {}", quoted(name)),
                    Some(help),
                    name.clone(),
                ))
            }
            ("run", Some(key)) if &**key != "id" => {
                let help = "it has only `run.id`".into();
                Err(MentionError(
                    format!("`run` has no {}", quoted(key)),
                    Some(help),
                    key.clone(),
                ))
            }
            (name, _) if GLOBAL_VARIABLES.contains(&name) || self.variables.contains(root) => {
                Ok(())
            }
            _ => {
                let message = format!("{} is not defined here", quoted(root));
                Err(MentionError(
                    message,
                    self.help_for_variable(root),
                    root.clone(),
                ))
            }
        }
    }

    /// Makes the step being read, and each step around it up to the scope that has `name`, wait for it.
    fn need(&mut self, name: &Name, span: Span) -> Result<(), MentionError> {
        let owner = self
            .scopes
            .iter()
            .rposition(|scope| scope.steps.get(name).is_some());
        if owner.is_none() && !self.is_step(name) {
            let help = if self.scopes.is_empty() {
                Some("this is evaluated before any step runs".into())
            } else {
                let bodies = self
                    .scopes
                    .iter()
                    .rev()
                    .filter_map(|scope| scope.steps.as_map());
                let known = bodies.flat_map(|steps| steps.keys().map(|name| &**name));
                self.problems
                    .suggest(name, "steps that can be seen here", known)
            };
            return Err(MentionError(
                format!("there is no step {}", quoted(name)),
                help,
                name.clone(),
            ));
        }
        for scope in &mut self.scopes[owner.unwrap_or(0)..] {
            scope.needs.entry(name.clone()).or_insert(span);
        }
        Ok(())
    }

    fn is_step(&self, name: &str) -> bool {
        let emitter = self.emitter.as_ref();
        self.scopes
            .iter()
            .any(|scope| scope.steps.get(name).is_some())
            || emitter.is_some_and(|emitter| *emitter.name == *name || (emitter.is_step)(name))
    }

    fn secret(&mut self, name: &Name) -> Result<(), MentionError> {
        let refuse = |message: &str, help| Err(MentionError(message.into(), help, name.clone()));
        if self.emitter.is_some() {
            return refuse("an emitted step may not mention `secrets`", None);
        }
        let Some(plugin) = self.callee.clone() else {
            let help =
                "secrets are never stored, so they go only in `with` and `options` beside `uses`";
            return refuse("a secret cannot be used here", Some(help.into()));
        };
        self.grant_needed(&plugin, name).or_else(|help| {
            let message = format!(
                "the plugin {} is not allowed the secret {}",
                quoted(&plugin),
                quoted(name)
            );
            refuse(&message, Some(help))
        })
    }

    /// A step or an input whose name has a hyphen and was written after a dot, which subtracts.
    fn hyphenated<'s>(&self, source: &'s str) -> Option<(&'static str, &'s str)> {
        if !source.contains('-') {
            return None;
        }
        let in_name = |c: char| c.is_alphanumeric() || c == '_' || c == '-';
        let after = |root: &'static str, exists: &dyn Fn(&str) -> bool| {
            let names = source.match_indices(root).filter_map(|(at, _)| {
                let starts_path =
                    !source[..at].ends_with(|c| in_name(c) || matches!(c, '.' | '\'' | '"'));
                let rest = source[at + root.len()..]
                    .strip_prefix('.')
                    .filter(|_| starts_path)?;
                rest.split(|c| !in_name(c)).next()
            });
            names
                .filter(|name| name.contains('-'))
                .find(|name| exists(name))
                .map(|name| (root, name))
        };
        after("steps", &|name| self.is_step(name))
            .or_else(|| after("inputs", &|name| self.inputs.contains(name)))
    }

    fn help_for_variable(&mut self, name: &Name) -> Option<String> {
        let place = match &**name {
            "item" | "index" => "the `steps` and `return` of a `map`",
            "args" => {
                "the body of a `group`, `around` or `recurse`, and in `undo` and `compensate`"
            }
            "value" => "`transform` and a case's `when`",
            "result" => "`undo`, `until`, and a `recover` beside `uses`",
            "error" => "`compensate`",
            "env" => return Some("pass it as an input, or as a secret".into()),
            _ => {
                let holder = if self.inputs.contains(name) {
                    Some("inputs")
                } else {
                    self.is_step(name).then_some("steps")
                };
                if let Some(holder) = holder {
                    return Some(format!(
                        "did you mean {}?",
                        quoted(&format!("{holder}.{name}"))
                    ));
                }
                let mut known: Vec<_> = self.variables.iter().map(|name| &**name).collect();
                known.extend(self.callee.as_ref().map(|_| "secrets"));
                known.sort_unstable();
                known.dedup();
                return self.problems.suggest(
                    name,
                    "names here",
                    GLOBAL_VARIABLES.into_iter().chain(known),
                );
            }
        };
        Some(format!("`{name}` can be used only in {place}"))
    }
}
