//! Reads each kind of step.

use std::sync::Arc;

use super::ChildError;
use super::call::retry_at;
use super::{Checker, count_at, flag_at, text_at};
use crate::Json;
use crate::diagnostic::{Problem, quoted};
use crate::document::Node;
use crate::expression::{Template, check_jinja};
use crate::format::{KINDS, LEVELS};
use crate::plan::{Case, Group, Interrupt, Kind, Level, Map, Plan, Recurse, Source, Switch, Test};

const DEFAULT_BATCH_SIZE: u32 = 100;

impl Checker<'_> {
    pub(super) fn kind(&mut self, step: Node<'_>) -> Kind {
        let written = step
            .entries()
            .find(|(key, _)| KINDS.iter().any(|kind| kind.kind() == &***key));
        written
            .and_then(|(key, node)| self.kind_named(key, node, step))
            .unwrap_or_else(|| Kind::Collect(Template::null()))
    }

    /// `node` is what stands under `key` in `step`. `None` follows a reported problem.
    fn kind_named(&mut self, key: &str, node: Node<'_>, step: Node<'_>) -> Option<Kind> {
        Some(match key {
            "uses" => Kind::Uses(self.uses(node, step, &[])?),
            "collect" => Kind::Collect(self.template(node)),
            "template" => self.jinja(node, step)?,
            "debug" => Kind::Debug(self.template(node), level(step)),
            "flunk" => Kind::Flunk(self.template(node)),
            "sleep" => Kind::Sleep(self.template(node)),
            "interrupt" => Kind::Interrupt(Box::new(self.interrupt(node))),
            "switch" => Kind::Switch(Box::new(self.switch(node))),
            "map" => Kind::Map(Box::new(self.map(node)?)),
            "compose" => Kind::Compose(self.compose(node, step)?),
            "spawn" => Kind::Spawn(self.child(node, step)?),
            "recurse" => Kind::Recurse(Recurse {
                body: self.body(node, &["args"]),
                until: self
                    .with_variables(&["args", "result"], |this| this.condition_at(node, "until")),
                max_iterations: count_at(node, "max_iterations").map(u64::from),
            }),
            "group" => Kind::Group(Group {
                before: node
                    .get("before")
                    .and_then(|before| self.hook(before, Some(step))),
                body: self.body(node, &["args"]),
                after: node.get("after").and_then(|after| self.hook(after, None)),
            }),
            "around" => {
                let body = self.body(node, &["args"]);
                Kind::Around(self.uses(node.get("uses")?, step, &[])?, body)
            }
            _ => unreachable!("the grammar has a kind, `{key}`, that is not read"),
        })
    }

    fn jinja(&mut self, node: Node<'_>, step: Node<'_>) -> Option<Kind> {
        let text = node.text()?;
        let with = step.get("with").map(Node::value);
        // When `with` is an expression, any name may turn out to be in it.
        let lacks = |name: &&str| {
            with.is_none_or(|with| with.as_str().is_none() && with.get(name).is_none())
        };
        match check_jinja(text, &["inputs", "steps", "context", "secrets", "item"]) {
            Ok(read) => {
                for name in read.into_iter().filter(lacks) {
                    let message = format!("a template sees only its `with`, which has no `{name}`");
                    let help = format!(
                        "pass what it needs: `with: {{NAME: \"${{{{ {name}.… }}}}\"}}`, then write `{{{{ NAME }}}}`"
                    );
                    self.problems
                        .add(Problem::new(node.span(), message).near(name).help(help));
                }
            }
            Err(error) => self.syntax_error(node, error),
        }
        Some(Kind::Template {
            text: text.clone(),
            escape_html: text_at(step, "escape").as_deref() == Some("html"),
        })
    }

    fn interrupt(&mut self, node: Node<'_>) -> Interrupt {
        let schema = node.get("schema").map(|schema| {
            self.refuse_expressions(schema, "a `schema`", "write the schema out");
            self.warn_of_unenforced(schema, false);
            self.schema(schema.value().clone(), schema, &[])
        });
        let settings: Vec<_> = node
            .entries()
            .filter(|(key, _)| &***key != "schema")
            .collect();
        let source = Json::object(
            settings
                .iter()
                .map(|(key, node)| ((*key).clone(), node.value().clone())),
        );
        Interrupt {
            settings: self.template_of(source, settings.into_iter().map(|(_, node)| node)),
            schema,
        }
    }

    fn switch(&mut self, node: Node<'_>) -> Switch {
        let on = self.template_at(node, "on");
        let mut cases = Vec::new();
        for case in node.get("cases").into_iter().flat_map(Node::items) {
            if let Some(equals) = case.get("equals").filter(|_| on.is_none()) {
                let problem =
                    Problem::new(equals.key_span(), "`equals` has nothing to compare with");
                self.problems
                    .add(problem.help("give the `switch` an `on`, or use `when`"));
            }
            let equals = self.template_at(case, "equals").map(Test::Equals);
            let when = self.with_variables(&["value"], |this| this.condition_at(case, "when"));
            let body = self.body(case, &[]);
            cases.extend(
                equals
                    .or(when.map(Test::When))
                    .map(|test| Case { test, body }),
            );
        }
        Switch {
            on,
            cases,
            default: node.get("default").map(|default| self.body(default, &[])),
        }
    }

    fn map(&mut self, node: Node<'_>) -> Option<Map> {
        let alias = text_at(node, "as");
        let list = node
            .get("source")
            .map(|source| self.non_text_template(source, "source", "text rather than a list"));
        let pages = node.get("pages").and_then(|pages| {
            let uses = self.uses(pages.get("uses")?, pages, &["cursor", "limit"])?;
            Some(Source::Pages(uses, retry_at(pages, "retry")))
        });
        let variables: Vec<_> = ["item", "index"]
            .into_iter()
            .chain(alias.as_deref())
            .collect();
        let body = self.body(node, &variables);
        Some(Map {
            source: list.map(Source::List).or(pages)?,
            alias,
            body,
            concurrency: count_at(node, "concurrency").unwrap_or(1) as usize,
            batch_size: count_at(node, "batch_size")
                .unwrap_or(DEFAULT_BATCH_SIZE)
                .into(),
            ordered: flag_at(node, "ordered").unwrap_or(true),
            collect_errors: text_at(node, "on_error").as_deref() == Some("collect"),
            keep: flag_at(node, "keep").unwrap_or(true),
        })
    }

    fn compose(&mut self, node: Node<'_>, step: Node<'_>) -> Option<Arc<Plan>> {
        let plan = self.child(node, step)?;
        if plan.lock.is_some() {
            let message = format!(
                "{} has a `lock`, so it cannot be composed",
                quoted(&plan.file)
            );
            let help = "move the `lock` to the outermost workflow, or use `spawn`";
            self.problems
                .add(Problem::new(node.span(), message).help(help));
        }
        Some(plan)
    }

    /// Plans the file that `node` names, and checks the step's `with` against its inputs.
    fn child(&mut self, node: Node<'_>, step: Node<'_>) -> Option<Arc<Plan>> {
        let name = self.path(node)?;
        if !self.may_nest(1, node.span()) {
            return None;
        }
        let problem = |message| Problem::new(node.span(), message);
        let Some(children) = &mut self.children else {
            self.problems
                .add(problem("an emitted step may not name a file".to_owned()));
            return None;
        };
        match children(&name, self.depth + 1) {
            Ok(child) => {
                // A file is planned once, perhaps at a shallower place than this.
                self.may_nest(1 + child.height, node.span());
                self.check_inputs(&child.plan, node, step.get("with"));
                return Some(child.plan);
            }
            Err(ChildError::Refused(message, help)) => {
                self.problems.add(problem(message).help(help))
            }
            Err(ChildError::Malformed(_)) => {}
        }
        None
    }
}

fn level(step: Node<'_>) -> Level {
    let written = text_at(step, "level");
    let named = LEVELS
        .iter()
        .find(|(name, _)| Some(*name) == written.as_deref());
    named.map_or(Level::Debug, |(_, level)| *level)
}
