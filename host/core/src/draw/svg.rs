//! Writes a finished picture.
//!
//! Steps are set in a fixed-width face, because then the width of a label is known without a font.

use unicode_width::UnicodeWidthStr;

use super::TooLarge;
use super::layout::{Extent, Point, arrange};
use super::model::{BodyGraph, ColourGroup, Diagram, StepBox, shortened};

/// Past this, nobody could read the picture.
const MAX_NODES: usize = 5000;

/// A character's width as a share of the font size, in every common fixed-width face.
const ADVANCE: f64 = 0.605;
const NAME_SIZE: f64 = 13.0;
const DETAIL_SIZE: f64 = 11.0;
const TAG_SIZE: f64 = 10.0;

const MARGIN: f64 = 28.0;
const PADDING: f64 = 14.0;
/// How far a name is set in, to make room for the dot before it.
const DOT: f64 = 14.0;
const MIN_WIDTH: f64 = 112.0;
const HEAD_HEIGHT: f64 = 52.0;
const TAGS_HEIGHT: f64 = 21.0;
const TAG_PADDING: f64 = 6.0;
const TAG_GAP: f64 = 4.0;
const LABEL_HEIGHT: f64 = 30.0;
const ARROWHEAD: f64 = 7.0;

const STYLE: &str = "\
text{font-family:ui-monospace,Menlo,Consolas,'DejaVu Sans Mono',monospace;fill:#1e293b;white-space:pre}
.title,.about{font-family:system-ui,'Segoe UI',Helvetica,'DejaVu Sans',sans-serif}
.title,.name{font-weight:600}
.about,.detail,.tag{fill:#5b6b82}
.page{fill:#f8fafc;stroke:#e2e8f0}
.card{fill:#fff;stroke:#cbd5e1}
.frame{fill:#8b5cf6;fill-opacity:.06;stroke:#8b5cf6;stroke-opacity:.45}
.case{fill:#8b5cf6;fill-opacity:.06}
.conditional{stroke:#8391a7;stroke-opacity:1;stroke-dasharray:5 4}
.pill{fill:#8391a7;fill-opacity:.16}
.pill.undo{fill:#10b981}
.tag.undo{fill:#047857}
.arrow{fill:none;stroke:#94a3b8;stroke-width:1.5}
.head{fill:#94a3b8}
@media (prefers-color-scheme:dark){
text{fill:#e2e8f0}
.about,.detail,.tag{fill:#9fb0c7}
.page{fill:#0f172a;stroke:#1e293b}
.card{fill:#1e293b;stroke:#475569}
.tag.undo{fill:#6ee7b7}
}";

/// Part of the picture, with its top left corner at the origin.
struct Drawing {
    size: Extent,
    markup: String,
}

impl Drawing {
    fn at(&self, x: f64, y: f64) -> String {
        format!(
            "<g transform=\"translate({x:.0} {y:.0})\">\n{}</g>\n",
            self.markup
        )
    }
}

pub(super) fn write(diagram: &Diagram, is_styled: bool) -> Result<String, TooLarge> {
    let steps = graph(&diagram.graph, is_styled)?;
    let about = diagram
        .description
        .as_ref()
        .map(|about| shortened(about, 80));
    let mut heading = text("title", 17.0, MARGIN, MARGIN + 13.0, &diagram.title);
    heading.extend(
        about
            .iter()
            .map(|about| text("about", 12.0, MARGIN, MARGIN + 34.0, about)),
    );
    let top = MARGIN + if about.is_some() { 58.0 } else { 38.0 };

    // These two are in a proportional face, which is seldom wider than this allows.
    let heading_width = f64::max(
        width_of(&diagram.title, 19.0),
        about.map_or(0.0, |about| width_of(&about, 11.0)),
    );
    let inner = steps.size.width.max(heading_width).ceil();
    let (width, height) = (inner + 2.0 * MARGIN, top + steps.size.height + MARGIN);
    let style = if is_styled {
        format!("<style>\n{STYLE}\n</style>\n")
    } else {
        String::new()
    };
    Ok(format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
         viewBox=\"0 0 {width} {height}\" role=\"img\">\n<title>{}</title>\n{style}{}{heading}{}</svg>\n",
        escaped(&diagram.title),
        rectangle("page", Extent { width, height }, 12.0),
        steps.at(MARGIN + (inner - steps.size.width) / 2.0, top),
    ))
}

fn graph(of: &BodyGraph, is_styled: bool) -> Result<Drawing, TooLarge> {
    if of.nodes.iter().any(|node| node.id > MAX_NODES) {
        return Err(TooLarge::Picture);
    }
    let nodes = of
        .nodes
        .iter()
        .map(|of| node(of, is_styled))
        .collect::<Result<Vec<_>, _>>()?;
    let sizes: Vec<_> = nodes.iter().map(|node| node.size).collect();
    let layout = arrange(&sizes, &of.edges)?;
    let arrows = layout.routes.iter().map(|route| arrow(route));
    let boxes = nodes
        .iter()
        .zip(&layout.corners)
        .map(|(node, at)| node.at(at.x, at.y));
    Ok(Drawing {
        size: layout.size,
        markup: arrows.chain(boxes).collect(),
    })
}

fn node(of: &StepBox, is_styled: bool) -> Result<Drawing, TooLarge> {
    let head = head(of);
    let branches = of.branches.iter().map(|branch| {
        let steps = graph(&branch.graph, is_styled)?;
        Ok(match &branch.label {
            Some(label) => Panel::Labelled(label, steps),
            None => Panel::Only(steps),
        })
    });
    let body = side_by_side(&branches.collect::<Result<Vec<_>, _>>()?);
    let (class, below) = match of.branches.len() {
        0 => ("card", 0.0),
        _ => ("frame", body.size.height + PADDING),
    };
    let size = Extent {
        width: head.size.width.max(body.size.width + 2.0 * PADDING).ceil(),
        height: head.size.height + below,
    };
    let class = format!(
        "{class}{}",
        if of.conditional { " conditional" } else { "" }
    );
    let mut markup = rectangle(&class, size, 9.0) + &head.markup;
    if !of.branches.is_empty() {
        markup += &body.at((size.width - body.size.width) / 2.0, head.size.height);
    }
    if !is_styled {
        let name = escaped(&of.name).replace('"', "&quot;");
        markup = format!("<g data-step=\"{name}\">\n{markup}</g>\n");
    }
    Ok(Drawing { size, markup })
}

/// A step's name, what it does and its tags.
fn head(of: &StepBox) -> Drawing {
    let name = shortened(&of.name, 48);
    let (_, colour) = ColourGroup::style(of.family);
    let mut markup = format!(
        "<circle cx=\"{}\" cy=\"18.5\" r=\"4\" fill=\"{colour}\"/>\n",
        PADDING + 4.0
    );
    markup += &text("name", NAME_SIZE, PADDING + DOT, 23.0, &name);
    markup += &text("detail", DETAIL_SIZE, PADDING, 40.0, &of.detail);

    let mut x = PADDING;
    for tag in &of.tags {
        let class = if tag == "undo" { " undo" } else { "" };
        let size = Extent {
            width: width_of(tag, TAG_SIZE) + 2.0 * TAG_PADDING,
            height: 16.0,
        };
        let pill = rectangle(&format!("pill{class}"), size, 8.0)
            + &text(&format!("tag{class}"), TAG_SIZE, TAG_PADDING, 11.5, tag);
        markup += &Drawing { size, markup: pill }.at(x, HEAD_HEIGHT - 5.0);
        x += size.width + TAG_GAP;
    }
    let widest = (DOT + width_of(&name, NAME_SIZE))
        .max(width_of(&of.detail, DETAIL_SIZE))
        .max(x - TAG_GAP - PADDING);
    let size = Extent {
        width: MIN_WIDTH.max(widest + 2.0 * PADDING),
        height: HEAD_HEIGHT + if of.tags.is_empty() { 0.0 } else { TAGS_HEIGHT },
    };
    Drawing { size, markup }
}

enum Panel<'a> {
    Only(Drawing),
    Labelled(&'a str, Drawing),
}

/// The cases of a `switch` in panels of one height, or any other body as it is.
fn side_by_side(cases: &[Panel<'_>]) -> Drawing {
    const INSET: f64 = 10.0;
    let heights = cases.iter().map(|case| match case {
        Panel::Only(steps) => steps.size.height,
        Panel::Labelled(_, steps) => LABEL_HEIGHT + steps.size.height + INSET,
    });
    let height = heights.fold(0.0, f64::max);
    let (mut x, mut markup) = (0.0, String::new());
    for case in cases {
        let width = match case {
            Panel::Only(steps) => {
                markup += &steps.markup;
                steps.size.width
            }
            Panel::Labelled(label, steps) => {
                let width =
                    (steps.size.width.max(width_of(label, DETAIL_SIZE)) + 2.0 * INSET).ceil();
                let size = Extent { width, height };
                let panel = rectangle("case", size, 7.0)
                    + &text("detail", DETAIL_SIZE, INSET, 19.0, label)
                    + &steps.at((width - steps.size.width) / 2.0, LABEL_HEIGHT);
                markup += &Drawing {
                    size,
                    markup: panel,
                }
                .at(x, 0.0);
                width
            }
        };
        x += width + INSET;
    }
    let width = x - INSET;
    Drawing {
        size: Extent { width, height },
        markup,
    }
}

fn arrow(route: &[Point]) -> String {
    let tip = route[route.len() - 1];
    let mut path = format!("M{:.1} {:.1}", route[0].x, route[0].y);
    for pair in route.windows(2) {
        let (from, Point { x, mut y }) = (pair[0], pair[1]);
        if pair[1] == tip {
            y -= ARROWHEAD;
        }
        let middle = f64::midpoint(from.y, y);
        path += &if (from.x - x).abs() < 0.05 {
            format!("V{y:.1}")
        } else {
            format!(
                "C{:.1} {middle:.1} {x:.1} {middle:.1} {x:.1} {y:.1}",
                from.x
            )
        };
    }
    format!(
        "<path class=\"arrow\" d=\"{path}\"/>\n<path class=\"head\" d=\"M{:.1} {:.1}l-4 -{ARROWHEAD}h8z\"/>\n",
        tip.x, tip.y
    )
}

/// Set in by half a pixel, so that a one-pixel stroke is sharp.
fn rectangle(class: &str, size: Extent, radius: f64) -> String {
    let (width, height) = (size.width - 1.0, size.height - 1.0);
    format!(
        "<rect class=\"{class}\" x=\".5\" y=\".5\" width=\"{width:.0}\" height=\"{height:.0}\" rx=\"{radius}\"/>\n"
    )
}

fn text(class: &str, size: f64, x: f64, y: f64, text: &str) -> String {
    format!(
        "<text class=\"{class}\" x=\"{x}\" y=\"{y}\" font-size=\"{size}\">{}</text>\n",
        escaped(text)
    )
}

fn width_of(text: &str, size: f64) -> f64 {
    (text.width() as f64 * size * ADVANCE).ceil()
}

/// For the content of an element. The last two characters are not allowed in XML at all.
fn escaped(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}
