//! Writes a Graphviz graph.

use super::model::{BodyGraph, ColourGroup, Diagram, StepBox};

pub(super) fn write(diagram: &Diagram) -> String {
    let mut lines = vec![
        format!("digraph \"{}\" {{", escaped(&diagram.title)),
        "  graph [compound=true, fontname=\"Helvetica\", fontsize=11, labeljust=l]".into(),
        "  node [shape=box, fontname=\"Helvetica\", fontsize=11]".into(),
        format!(
            "  edge [color=\"{}\", arrowsize=0.7]",
            ColourGroup::Data.style().1
        ),
    ];
    graph(&diagram.graph, 1, &mut lines);
    lines.join("\n") + "\n}\n"
}

/// Arrows can only join plain nodes, so one to a cluster aims at a node inside it and is clipped.
#[derive(Clone, Copy)]
struct Ends {
    first: usize,
    last: usize,
}

fn graph(of: &BodyGraph, depth: usize, lines: &mut Vec<String>) -> Ends {
    let indent = "  ".repeat(depth);
    let ends: Vec<_> = of
        .nodes
        .iter()
        .map(|each| node(each, depth, lines))
        .collect();
    for &(from, to) in &of.edges {
        let clip = |end: &str, node: &StepBox| {
            (!node.branches.is_empty()).then(|| format!(" [{end}=cluster_{}]", node.id))
        };
        let clips = [clip("ltail", &of.nodes[from]), clip("lhead", &of.nodes[to])];
        let mut clips: String = clips.into_iter().flatten().collect();
        if !clips.is_empty() {
            // A cluster's label and border take up the first rank of the arrow.
            clips += " [minlen=2]";
        }
        lines.push(format!(
            "{indent}n{} -> n{}{clips}",
            ends[from].last, ends[to].first
        ));
    }
    let (firsts, lasts) = of.ends();
    Ends {
        first: ends[firsts[0]].first,
        last: ends[lasts[lasts.len() - 1]].last,
    }
}

fn node(of: &StepBox, depth: usize, lines: &mut Vec<String>) -> Ends {
    let (indent, id, (_, colour)) = ("  ".repeat(depth), of.id, of.family.style());
    let label = of
        .lines()
        .map(|line| escaped(&line))
        .collect::<Vec<_>>()
        .join("\\n");
    let dashed = if of.conditional { ",dashed" } else { "" };
    let look =
        format!("color=\"{colour}\", fillcolor=\"{colour}1a\", style=\"rounded,filled{dashed}\"");
    let mut ends = Ends {
        first: id,
        last: id,
    };
    if of.branches.is_empty() {
        lines.push(format!("{indent}n{id} [label=\"{label}\", {look}]"));
        return ends;
    }
    lines.push(format!("{indent}subgraph cluster_{id} {{"));
    lines.push(format!("{indent}  graph [label=\"{label}\", {look}]"));
    for (number, branch) in of.branches.iter().enumerate() {
        let Some(label) = &branch.label else {
            ends = graph(&branch.graph, depth + 1, lines);
            continue;
        };
        lines.push(format!("{indent}  subgraph cluster_{id}_{number} {{"));
        lines.push(format!(
            "{indent}    graph [label=\"{}\", style=\"rounded,dotted\"]",
            escaped(label)
        ));
        ends = graph(&branch.graph, depth + 2, lines);
        lines.push(format!("{indent}  }}"));
    }
    lines.push(format!("{indent}}}"));
    ends
}

/// Graphviz reads backslash codes and HTML entities inside quotes.
fn escaped(text: &str) -> String {
    text.replace('\\', "\\\\")
        .replace('"', "\\\"")
        .replace('&', "&amp;")
}
