//! Draws a workflow. An arrow leads from a step to each step that waits for it.

mod dot;
mod layout;
mod mermaid;
mod model;
mod svg;

use crate::plan::Plan;
use model::Diagram;

/// The most steps in a drawing, with composed workflows opened.
const MAX_NODES: usize = crate::load::MAX_STEPS;

/// How a drawing is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// A Mermaid flowchart.
    Mermaid,
    /// Graphviz.
    Dot,
    /// A finished picture, with no script, font or link to anything outside it.
    Svg,
}

/// A workflow that is too large to draw.
#[derive(Debug, thiserror::Error)]
pub enum TooLarge {
    /// Composed workflows multiply as they are opened.
    #[error(
        "with composed workflows opened there are over {MAX_NODES} steps; draw it without `--expand`"
    )]
    Expanded,
    /// The picture would be too large to look at.
    #[error("there are too many steps and arrows for one picture; use `--format dot` or `mermaid`")]
    Picture,
}

/// Draws `plan`. With `expand`, composed workflows are opened.
///
/// A plan made with [`Catalog::unchecked`](crate::load::Catalog::unchecked) will do, but it does not
/// know which steps their plugins can undo.
pub fn draw(plan: &Plan, format: Format, expand: bool) -> Result<String, TooLarge> {
    let diagram = Diagram::of(plan, expand)?;
    match format {
        Format::Mermaid => Ok(mermaid::write(&diagram)),
        Format::Dot => Ok(dot::write(&diagram)),
        Format::Svg => svg::write(&diagram, true),
    }
}

/// The expanded SVG without its style sheet, for a page that has its own. Each step is a group whose
/// `data-step` is its name, inside the groups of the steps around it.
pub fn draw_unstyled(plan: &Plan) -> Result<String, TooLarge> {
    svg::write(&Diagram::of(plan, true)?, false)
}
