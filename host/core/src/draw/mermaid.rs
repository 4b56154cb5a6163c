//! Writes a Mermaid flowchart.

use super::model::{BodyGraph, ColourGroup, Diagram};

pub(super) fn write(diagram: &Diagram) -> String {
    let mut lines = vec!["flowchart TD".to_owned()];
    graph(&diagram.graph, 1, &mut lines);
    for (class, colour) in ColourGroup::ALL.map(ColourGroup::style) {
        lines.push(format!(
            "  classDef {class} fill:{colour}1a,stroke:{colour}"
        ));
    }
    lines.push("  classDef conditional stroke-dasharray:5 4".into());
    lines.join("\n") + "\n"
}

fn graph(of: &BodyGraph, depth: usize, lines: &mut Vec<String>) {
    let indent = "  ".repeat(depth);
    for node in &of.nodes {
        let (id, (class, _)) = (node.id, node.family.style());
        let text: Vec<_> = node.lines().map(|line| escaped(&line)).collect();
        if node.branches.is_empty() {
            lines.push(format!(
                "{indent}n{id}(\"{}\"):::{class}",
                text.join("<br>")
            ));
        } else {
            // A subgraph leaves room for only one line of title.
            lines.push(format!("{indent}subgraph n{id}[\"{}\"]", text.join(" · ")));
            lines.push(format!("{indent}  direction TB"));
            for (number, branch) in node.branches.iter().enumerate() {
                let Some(label) = &branch.label else {
                    graph(&branch.graph, depth + 1, lines);
                    continue;
                };
                lines.push(format!(
                    "{indent}  subgraph n{id}_{number}[\"{}\"]",
                    escaped(label)
                ));
                lines.push(format!("{indent}    direction TB"));
                graph(&branch.graph, depth + 2, lines);
                lines.push(format!("{indent}  end"));
            }
            lines.push(format!("{indent}end"));
            lines.push(format!("{indent}class n{id} {class}"));
        }
        if node.conditional {
            lines.push(format!("{indent}class n{id} conditional"));
        }
    }
    for &(from, to) in &of.edges {
        lines.push(format!(
            "{indent}n{} --> n{}",
            of.nodes[from].id, of.nodes[to].id
        ));
    }
}

/// Inside quotes Mermaid still reads HTML, Markdown, mathematics, icons and its own directives, so
/// all but the plainest characters go as entity codes.
fn escaped(text: &str) -> String {
    let mut escaped = String::new();
    for (at, character) in text.char_indices() {
        let (before, after) = (&text[..at], &text[at + character.len_utf8()..]);
        let in_word =
            before.ends_with(char::is_alphanumeric) && after.starts_with(char::is_alphanumeric);
        let plain = match character {
            '_' | '-' | '.' => in_word,
            // Its lexer finds `direction TB` anywhere in a line.
            ' ' => !before.ends_with("direction"),
            '/' | ',' | '…' => true,
            _ => character.is_alphanumeric(),
        };
        if plain {
            escaped.push(character);
        } else {
            escaped += &format!("#{};", u32::from(character));
        }
    }
    escaped
}
