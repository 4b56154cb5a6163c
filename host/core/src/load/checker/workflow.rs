//! The top level of a file.

use super::arguments::locate;
use super::{Checker, count_at, duration_at, flag_at, text_at};
use crate::diagnostic::{Problem, quoted};
use crate::document::Node;
use crate::plan::{Input, Middleware, Plan};
use crate::schema::{Schema, unenforced};
use crate::{Json, Name};

/// The keys of an input that are ours rather than JSON Schema's.
const NOT_SCHEMA: [&str; 3] = ["default", "transform", "sensitive"];

impl Checker<'_> {
    pub(in crate::load) fn workflow(&mut self, root: Node<'_>) -> Plan {
        let entries = |key| root.get(key).into_iter().flat_map(Node::entries);
        entries("plugins").for_each(|(name, node)| self.declare(name, node));
        self.inputs = entries("inputs").map(|(name, _)| name.clone()).collect();

        let context = root
            .get("context")
            .filter(|node| node.value().as_map().is_some());
        if let Some(context) = context {
            let help = "compute it in a step, or in an `init` hook";
            self.refuse_expressions(context, "`context`", help);
        }
        let middleware = root.get("middleware").into_iter().flat_map(Node::items);
        let plan = Plan {
            name: text_at(root, "name").unwrap_or_else(|| stem(&self.file).into()),
            description: text_at(root, "description"),
            file: self.file.clone(),
            inputs: entries("inputs")
                .map(|(name, node)| (name.clone(), self.input(name, node)))
                .collect(),
            context: context.map_or_else(Json::empty_map, |node| node.value().clone()),
            middleware: middleware.map(|node| self.middleware(node)).collect(),
            concurrency: count_at(root, "concurrency").map(|count| count as usize),
            deadline: duration_at(root, "deadline"),
            lock: self.template_at(root, "lock"),
            schedule: None,
            body: self.top_body(root),
            catalog: self.catalog.clone(),
        };
        let schedule = root
            .get("schedule")
            .and_then(|node| self.schedule(node, &plan));
        Plan { schedule, ..plan }
    }

    fn input(&mut self, name: &Name, node: Node<'_>) -> Input {
        let source = match node.value() {
            Json::String(_) => Json::object([("type", node.value().clone())]),
            _ => Json::object(
                node.entries()
                    .filter(|(key, _)| !NOT_SCHEMA.contains(&&***key))
                    .map(|(key, node)| (key.clone(), node.value().clone())),
            ),
        };
        let schema = self.schema(source, node, &["type", "required"]);
        self.warn_of_unenforced(node, true);
        let default = node.get("default");
        if let Some(default) = default {
            let help = "to compute a value, give a plain default and a `transform`";
            self.refuse_expressions(default, "a `default`", help);
            // `default: null` is how an input of any type is made optional.
            if let Some(violations) = schema
                .check(default.value())
                .err()
                .filter(|_| !default.value().is_null())
            {
                let message = format!("the default of {} does not fit: {violations}", quoted(name));
                self.problems.add(Problem::new(default.span(), message));
            }
        }
        Input {
            schema,
            default: default.map(|node| node.value().clone()),
            transform: self.with_variables(&["value"], |this| this.template_at(node, "transform")),
            sensitive: flag_at(node, "sensitive").unwrap_or(false),
        }
    }

    /// Compiles the schema written at `node`. The grammar has dealt with the keywords in `checked`.
    pub(super) fn schema(&mut self, source: Json, node: Node<'_>, checked: &[&str]) -> Schema {
        Schema::compile(source).unwrap_or_else(|error| {
            let span = locate(node, &error.path).span();
            let within = |keyword: &&str| {
                matches!(error.path.first(), Some(crate::expression::Segment::Key(key)) if &**key == *keyword)
            };
            if !checked.iter().any(within) || self.problems.is_empty() {
                let help = error.help.map(str::to_owned);
                self.problems.add(Problem::new(span, error.message).maybe_help(help));
            }
            Schema::any()
        })
    }

    pub(super) fn warn_of_unenforced(&mut self, schema: Node<'_>, is_input: bool) {
        (unenforced(schema, is_input).into_iter()).for_each(|it| self.problems.add(it));
    }

    fn middleware(&mut self, node: Node<'_>) -> Middleware {
        let mut hook = |key| Some(self.target(node.get(key)?)?.target);
        Middleware {
            init: hook("init"),
            complete: hook("complete"),
            error: hook("error"),
            halt: hook("halt"),
            event: hook("event"),
        }
    }
}

fn stem(file: &str) -> &str {
    let name = file.rsplit('/').next().unwrap_or(file);
    match name.rsplit_once('.') {
        Some((stem, _)) if !stem.is_empty() => stem,
        _ => name,
    }
}
