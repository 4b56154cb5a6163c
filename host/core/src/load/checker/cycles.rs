//! Finds steps that wait for each other.

use std::sync::Arc;

use crate::diagnostic::{Problem, Problems, quoted};
use crate::document::Span;
use crate::plan::Step;

/// How many steps at the start of a long cycle are named.
const MAX_NAMED: usize = 6;

/// One step's mention of another in its body.
pub(super) struct Edge {
    pub(super) to: usize,
    pub(super) span: Span,
}

#[derive(Clone, Copy)]
enum Mark {
    New,
    /// At this position in the path being followed.
    OnPath(usize),
    Done,
}

/// Reports each mention that closes a cycle. Removing them all would leave none.
pub(super) fn report(steps: &[Arc<Step>], edges: &[Vec<Edge>], problems: &mut Problems) {
    let mut marks = vec![Mark::New; steps.len()];
    // Each step on the path, with how many of its edges have been followed.
    let mut path: Vec<(usize, usize)> = Vec::new();
    for start in 0..steps.len() {
        if matches!(marks[start], Mark::New) {
            marks[start] = Mark::OnPath(0);
            path.push((start, 0));
        }
        while let Some((step, followed)) = path.last_mut() {
            let Some(edge) = edges[*step].get(*followed) else {
                marks[*step] = Mark::Done;
                path.pop();
                continue;
            };
            *followed += 1;
            match marks[edge.to] {
                Mark::New => {
                    marks[edge.to] = Mark::OnPath(path.len());
                    path.push((edge.to, 0));
                }
                Mark::OnPath(position) => problems.add(describe(steps, &path[position..], edge)),
                Mark::Done => {}
            }
        }
    }
}

/// `edge` leads from the last step of `cycle` back to its first.
fn describe(steps: &[Arc<Step>], cycle: &[(usize, usize)], edge: &Edge) -> Problem {
    let name = |(step, _): &(usize, usize)| quoted(&steps[*step].name);
    let last = name(&cycle[cycle.len() - 1]);
    let problem = if cycle.len() == 1 {
        Problem::new(edge.span, format!("the step {last} waits for itself")).help(
            "its own result is `result` in `undo` and `until`; \
             to read an outer step of the same name, rename one of them",
        )
    } else {
        let before_last = &cycle[..cycle.len() - 1];
        let mut names: Vec<_> = before_last.iter().take(MAX_NAMED).map(name).collect();
        if before_last.len() > MAX_NAMED {
            names.push(format!("{} more", before_last.len() - MAX_NAMED));
        }
        let message = format!(
            "steps wait for each other: {last} → {} → {last}",
            names.join(" → ")
        );
        Problem::new(edge.span, message)
            .help("remove one of these mentions, so that one step can go first")
    };
    let target = &steps[edge.to].name;
    problem.near(&format!("steps.{target}")).near(target)
}
