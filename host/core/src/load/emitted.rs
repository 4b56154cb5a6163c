//! Checks steps that a plugin adds to a run.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::checker::{Checker, Emitter};
use crate::diagnostic::{Problem, Problems, escape, quoted};
use crate::document::{Node, SpanTree};
use crate::plan::{Kind, Plan, Step};
use crate::{Json, Name, format};

/// How many problems a failure's message describes.
const MAX_DESCRIBED: usize = 10;

/// The step that emitted others.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EmittedBy {
    name: Name,
    /// The plugins that its steps may use.
    plugins: Vec<Name>,
}

impl EmittedBy {
    /// Fails if `step` is of a kind that cannot emit steps.
    pub fn step(step: &Step) -> Result<Self, String> {
        let (Kind::Uses(uses) | Kind::Around(uses, _)) = &step.kind else {
            return Err("only a step with `uses` or `around` can add steps".into());
        };
        let plugins = uses.may_use.iter().chain([&uses.call.target.plugin]);
        Ok(Self {
            name: step.name.clone(),
            plugins: plugins.cloned().collect(),
        })
    }
}

impl Plan {
    /// Checks the steps that `emitter` gave with its result.
    ///
    /// `is_step` tells whether a name is a step that they can see; `variables` are the other names in
    /// scope (`item`, `index`, `args`, those from `as`); `depth` counts the bodies around them.
    /// Clashes and cycles with the steps already in the scope are left to the caller.
    pub fn check_emitted(
        &self,
        steps: &Json,
        emitter: &EmittedBy,
        is_step: &dyn Fn(&str) -> bool,
        variables: &[Name],
        depth: usize,
    ) -> Result<Vec<Arc<Step>>, String> {
        let Some(names) = steps.as_map() else {
            return Err(format!(
                "the emitted steps must be a map, not {}",
                steps.kind()
            ));
        };
        // There is no text to point into, so the place of everything in a step is the step's number.
        let numbered = (1..=names.len()).map(|number| SpanTree::at((number..number).into()));
        let place = SpanTree {
            children: Some(numbered.collect()),
            ..SpanTree::default()
        };
        let node = Node::new(steps, &place);

        let mut problems = Problems::default();
        format::check_steps(node, &mut problems);
        let mut checker = Checker::new(self.file.clone(), &self.catalog, problems, depth);
        checker.inputs = self.inputs.keys().cloned().collect();
        checker.variables = variables.to_vec();
        checker.emitter = Some(Emitter {
            name: emitter.name.clone(),
            plugins: emitter.plugins.clone(),
            is_step,
        });
        checker.open_scope(Some(node));
        let checked = checker.steps(node);
        if checker.problems.is_empty() {
            return Ok(checked);
        }

        let describe = |problem: &Problem| {
            let index = problem.span.range().start.checked_sub(1);
            let step = index.and_then(|index| names.keys().nth(index));
            let step = step.map(|name| format!("in the emitted step {}: ", quoted(name)));
            let help = problem.help.as_ref().map(|help| format!(" ({help})"));
            let (step, help) = (step.unwrap_or_default(), help.unwrap_or_default());
            escape(&format!("{step}{}{help}", problem.message))
        };
        let (found, omitted) = checker.problems.finish();
        let mut described: Vec<_> = found.iter().take(MAX_DESCRIBED).map(describe).collect();
        if found.len() > MAX_DESCRIBED {
            described.push(format!(
                "and {} more",
                found.len() - MAX_DESCRIBED + omitted
            ));
        }
        Err(described.join("; "))
    }
}
