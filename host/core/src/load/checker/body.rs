//! Bodies, their steps, and the edges between them.

use std::sync::Arc;

use super::cycles::{self, Edge};
use super::{Checker, OpenBody, flag_at, text_at};
use crate::diagnostic::Problem;
use crate::document::{Node, Span};
use crate::expression::Template;
use crate::load::{MAX_NESTING, MAX_STEPS};
use crate::plan::{Body, Kind, Step};
use crate::{Json, Name};

impl Checker<'_> {
    /// Reads the `steps` and `return` of a step's body, in which `variables` can be seen.
    pub(super) fn body(&mut self, node: Node<'_>, variables: &[&str]) -> Arc<Body> {
        if !self.may_nest(1, node.key_span()) {
            return Arc::new(link(Vec::new(), None));
        }
        self.depth += 1;
        let body = self.with_variables(variables, |this| this.top_body(node));
        self.depth -= 1;
        body
    }

    /// Whether `levels` more bodies or compositions fit at this place.
    pub(super) fn may_nest(&mut self, levels: usize, span: Span) -> bool {
        let depth = self.depth + levels;
        if depth > MAX_NESTING {
            let message = format!("bodies and compositions nest more than {MAX_NESTING} deep here");
            self.problems
                .add(Problem::new(span, message).help("move the inner steps further out"));
            return false;
        }
        self.deepest = self.deepest.max(depth);
        true
    }

    pub(super) fn top_body(&mut self, node: Node<'_>) -> Arc<Body> {
        let written = node.get("steps");
        self.open_scope(written);
        let steps = written.map(|steps| self.steps(steps)).unwrap_or_default();
        let result = self.template_at(node, "return");
        self.scopes.pop();
        Arc::new(link(steps, result))
    }

    pub(in crate::load) fn open_scope(&mut self, steps: Option<Node<'_>>) {
        self.scopes.push(OpenBody {
            steps: steps.map_or(Json::Null, |steps| steps.value().clone()),
            needs: Default::default(),
        });
    }

    /// Reads the steps of the innermost scope, and refuses cycles among them.
    pub(in crate::load) fn steps(&mut self, node: Node<'_>) -> Vec<Arc<Step>> {
        let Some(names) = node.value().as_map() else {
            return Vec::new();
        };
        let before = self.steps_seen;
        self.steps_seen += names.len();
        if self.steps_seen > MAX_STEPS {
            if before <= MAX_STEPS {
                let problem = Problem::new(
                    node.span(),
                    format!("there are more than {MAX_STEPS} steps"),
                );
                self.problems
                    .add(problem.help("use `map` for steps that differ only in their data"));
            }
            return Vec::new();
        }
        let mut edges = Vec::with_capacity(names.len());
        let mut steps = Vec::with_capacity(names.len());
        for (name, node) in node.entries() {
            let mut step = self.step(name, node);
            let scope = self.scopes.last_mut();
            let mut needs = scope
                .map(|scope| std::mem::take(&mut scope.needs))
                .unwrap_or_default();
            let emitter = self.emitter.as_ref().filter(|_| self.scopes.len() == 1);
            if emitter.is_some_and(|emitter| emitter.name == *name) {
                needs.shift_remove(name);
            }
            let edge = |(name, span): (&Name, &Span)| {
                Some(Edge {
                    to: names.find(name)?.0,
                    span: *span,
                })
            };
            edges.push(needs.iter().filter_map(edge).collect());
            step.needs = needs.into_keys().collect();
            steps.push(Arc::new(step));
        }
        cycles::report(&steps, &edges, &mut self.problems);
        steps
    }

    /// Reads a step, except for its `needs`, which are collected in the innermost scope meanwhile.
    fn step(&mut self, name: &Name, node: Node<'_>) -> Step {
        for other in node.get("wait_for").into_iter().flat_map(Node::one_or_many) {
            self.wait_for(other);
        }
        let kind = self.kind(node);
        let with = match kind {
            Kind::Uses(_) | Kind::Around(..) => None,
            _ => self.arguments_at(node, "with"),
        };
        Step {
            name: name.clone(),
            description: text_at(node, "description"),
            needs: Vec::new(),
            with,
            when: self.condition_at(node, "when"),
            otherwise: self.template_at(node, "else"),
            exclusive: flag_at(node, "async") == Some(false),
            retry: super::call::retry_at(node, "retry"),
            compensate: node.get("compensate").map(|node| self.compensate(node)),
            kind,
        }
    }
}

fn link(steps: Vec<Arc<Step>>, result: Option<Template>) -> Body {
    let named = steps
        .iter()
        .enumerate()
        .map(|(position, step)| (step.name.clone(), position));
    let mut body = Body {
        positions: named.collect(),
        waits: vec![0; steps.len()],
        dependants: vec![Vec::new(); steps.len()],
        steps,
        result,
    };
    for (position, step) in body.steps.iter().enumerate() {
        for needed in step
            .needs
            .iter()
            .filter_map(|name| body.positions.get(name))
        {
            body.waits[position] += 1;
            body.dependants[*needed].push(position);
        }
    }
    body
}
