//! What a drawing shows, whatever its format.

use super::{MAX_NODES, TooLarge};
use crate::Json;
use crate::diagnostic::escape;
use crate::expression::Template;
use crate::plan::{Body, Group, Kind, Map, Plan, Source, Step, Switch, Target, Test, Undo, Uses};

/// The longest label, in characters.
const MAX_LABEL: usize = 48;

pub(super) struct Diagram {
    pub(super) title: String,
    pub(super) description: Option<String>,
    pub(super) graph: BodyGraph,
}

/// The steps of one body.
#[derive(Default)]
pub(super) struct BodyGraph {
    pub(super) nodes: Vec<StepBox>,
    /// From one position in `nodes` to another.
    pub(super) edges: Vec<(usize, usize)>,
}

pub(super) struct StepBox {
    /// Unique in the diagram.
    pub(super) id: usize,
    pub(super) name: String,
    /// What it does: `shop/reserve`, `map inputs.parcels`.
    pub(super) detail: String,
    pub(super) family: ColourGroup,
    /// Short words for how it behaves: `undo`, `retry 3`.
    pub(super) tags: Vec<String>,
    /// Whether it has a `when`.
    pub(super) conditional: bool,
    /// The bodies inside it. None is empty.
    pub(super) branches: Vec<Branch>,
}

pub(super) struct Branch {
    /// For a case of a `switch`, when it is taken.
    pub(super) label: Option<String>,
    pub(super) graph: BodyGraph,
}

/// Kinds of step that share a colour.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ColourGroup {
    Call,
    Data,
    Wait,
    Fail,
    Flow,
}

impl ColourGroup {
    pub(super) const ALL: [Self; 5] = [Self::Call, Self::Data, Self::Wait, Self::Fail, Self::Flow];

    /// Its name as a class, and a colour that reads on both white and black.
    pub(super) fn style(self) -> (&'static str, &'static str) {
        match self {
            Self::Call => ("plugin", "#3b82f6"),
            Self::Data => ("data", "#8391a7"),
            Self::Wait => ("wait", "#e8930c"),
            Self::Fail => ("fail", "#ef4444"),
            Self::Flow => ("flow", "#8b5cf6"),
        }
    }
}

impl Diagram {
    pub(super) fn of(plan: &Plan, expand: bool) -> Result<Self, TooLarge> {
        Ok(Self {
            title: label(&plan.name),
            description: plan
                .description
                .as_deref()
                .map(|text| escape(&one_line(text))),
            graph: DiagramBuilder { expand, nodes: 0 }.body(&plan.body)?,
        })
    }
}

impl BodyGraph {
    /// The nodes that no arrow leads to, and those that none leaves.
    pub(super) fn ends(&self) -> (Vec<usize>, Vec<usize>) {
        let mut ends = vec![(true, true); self.nodes.len()];
        for &(from, to) in &self.edges {
            (ends[to].0, ends[from].1) = (false, false);
        }
        let all = || 0..ends.len();
        (
            all().filter(|&at| ends[at].0).collect(),
            all().filter(|&at| ends[at].1).collect(),
        )
    }
}

impl StepBox {
    /// Its name, what it does and its tags, as lines of text.
    pub(super) fn lines(&self) -> impl Iterator<Item = String> {
        let tags = (!self.tags.is_empty()).then(|| self.tags.join(", "));
        [self.name.clone(), self.detail.clone()]
            .into_iter()
            .chain(tags)
    }
}

struct DiagramBuilder {
    expand: bool,
    nodes: usize,
}

impl DiagramBuilder {
    fn node(&mut self, name: &str, detail: &str, family: ColourGroup) -> Result<StepBox, TooLarge> {
        self.nodes += 1;
        if self.expand && self.nodes > MAX_NODES {
            return Err(TooLarge::Expanded);
        }
        Ok(StepBox {
            id: self.nodes,
            name: escape(name),
            detail: label(detail),
            family,
            tags: Vec::new(),
            conditional: false,
            branches: Vec::new(),
        })
    }

    fn body(&mut self, body: &Body) -> Result<BodyGraph, TooLarge> {
        let mut graph = BodyGraph::default();
        for (from, step) in body.steps.iter().enumerate() {
            graph.nodes.push(self.step(step)?);
            graph
                .edges
                .extend(body.dependants[from].iter().map(|&to| (from, to)));
        }
        if graph.nodes.is_empty() {
            let result = body.result.as_ref().map_or_else(|| "null".into(), written);
            graph
                .nodes
                .push(self.node("return", &result, ColourGroup::Data)?);
        }
        Ok(graph)
    }

    fn step(&mut self, step: &Step) -> Result<StepBox, TooLarge> {
        let (detail, family) = describe(&step.kind);
        let mut node = self.node(&step.name, &detail, family)?;
        node.conditional = step.when.is_some();
        node.tags = tags(step);
        let only = |graph| vec![Branch { label: None, graph }];
        node.branches = match &step.kind {
            Kind::Switch(switch) => self.cases(switch)?,
            Kind::Group(group) => only(self.group(group)?),
            Kind::Map(map) => only(self.body(&map.body)?),
            Kind::Recurse(recurse) => only(self.body(&recurse.body)?),
            Kind::Around(_, body) => only(self.body(body)?),
            Kind::Compose(plan) if self.expand => only(self.body(&plan.body)?),
            _ => Vec::new(),
        };
        Ok(node)
    }

    fn cases(&mut self, switch: &Switch) -> Result<Vec<Branch>, TooLarge> {
        let cases = switch.cases.iter().map(|case| match &case.test {
            Test::Equals(value) => (format!("equals {}", written(value)), &case.body),
            Test::When(condition) => (format!("when {}", written(condition)), &case.body),
        });
        let default = switch
            .default
            .iter()
            .map(|body| ("default".to_owned(), body));
        let branches = cases.chain(default).map(|(test, body)| {
            Ok(Branch {
                label: Some(label(&test)),
                graph: self.body(body)?,
            })
        });
        branches.collect()
    }

    fn group(&mut self, group: &Group) -> Result<BodyGraph, TooLarge> {
        let mut graph = self.body(&group.body)?;
        let (firsts, lasts) = graph.ends();
        for (name, hook) in [("(before)", &group.before), ("(after)", &group.after)] {
            let Some(uses) = hook else { continue };
            let mut node = self.node(name, &target(&uses.call.target), ColourGroup::Call)?;
            if is_undoable(uses) {
                node.tags.push("undo".into());
            }
            let at = graph.nodes.len();
            graph.nodes.push(node);
            match name {
                "(before)" => graph.edges.extend(firsts.iter().map(|&first| (at, first))),
                _ => graph.edges.extend(lasts.iter().map(|&last| (last, at))),
            }
        }
        Ok(graph)
    }
}

fn describe(kind: &Kind) -> (String, ColourGroup) {
    let of = |word: &str, value: Option<&Template>| match value {
        Some(value) => format!("{word} {}", written(value)),
        None => word.to_owned(),
    };
    match kind {
        Kind::Uses(uses) => (target(&uses.call.target), ColourGroup::Call),
        Kind::Collect(_) => ("collect".into(), ColourGroup::Data),
        Kind::Template { .. } => ("template".into(), ColourGroup::Data),
        Kind::Debug(..) => ("debug".into(), ColourGroup::Data),
        Kind::Flunk(_) => ("flunk".into(), ColourGroup::Fail),
        Kind::Sleep(wait) => (of("sleep", Some(wait)), ColourGroup::Wait),
        Kind::Interrupt(_) => ("interrupt".into(), ColourGroup::Wait),
        Kind::Switch(switch) => (of("switch", switch.on.as_ref()), ColourGroup::Flow),
        Kind::Map(map) => (source(map), ColourGroup::Flow),
        Kind::Compose(plan) => (format!("compose {}", plan.name), ColourGroup::Flow),
        Kind::Spawn(plan) => (format!("spawn {}", plan.name), ColourGroup::Flow),
        Kind::Recurse(recurse) => match &recurse.until {
            Some(until) => (of("recurse until", Some(until)), ColourGroup::Flow),
            None => ("recurse".into(), ColourGroup::Flow),
        },
        Kind::Group(_) => ("group".into(), ColourGroup::Flow),
        Kind::Around(uses, _) => (
            format!("around {}", target(&uses.call.target)),
            ColourGroup::Flow,
        ),
    }
}

fn source(map: &Map) -> String {
    match &map.source {
        Source::List(list) => format!("map {}", written(list)),
        Source::Pages(uses, _) => format!("map pages of {}", target(&uses.call.target)),
    }
}

fn tags(step: &Step) -> Vec<String> {
    let uses = match &step.kind {
        Kind::Uses(uses) | Kind::Around(uses, _) => Some(&**uses),
        _ => None,
    };
    let bound = match &step.kind {
        Kind::Map(map) if map.concurrency > 1 => Some(format!("{} at once", map.concurrency)),
        Kind::Recurse(recurse) => recurse.max_iterations.map(|max| format!("at most {max}")),
        _ => None,
    };
    let compensates = step.compensate.is_some() || uses.is_some_and(|uses| uses.can_compensate);
    let tags = [
        step.when.as_ref().map(|_| "when".into()),
        bound,
        step.retry
            .as_ref()
            .and_then(|retry| retry.max)
            .map(|max| format!("retry {max}")),
        compensates.then(|| "compensate".into()),
        uses.is_some_and(is_undoable).then(|| "undo".into()),
    ];
    tags.into_iter().flatten().collect()
}

fn is_undoable(uses: &Uses) -> bool {
    !matches!(uses.undo, Undo::Never)
}

/// `plugin/step`, as the workflow wrote it.
fn target(target: &Target) -> String {
    let name = target.plugin.rsplit('#').next().unwrap_or_default();
    format!("{name}/{}", target.step)
}

/// A value as it was written, but a lone expression without its braces.
fn written(value: &Template) -> String {
    match (value.source(), value.expressions()) {
        (Json::String(text), [only]) if text.starts_with("${{") && text.ends_with("}}") => {
            only.source.to_string()
        }
        (source, _) => source.to_text(),
    }
}

fn one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn label(text: &str) -> String {
    escape(&shortened(&one_line(text), MAX_LABEL))
}

pub(super) fn shortened(text: &str, characters: usize) -> String {
    match text.chars().nth(characters) {
        Some(_) => text.chars().take(characters - 1).chain(['…']).collect(),
        None => text.to_owned(),
    }
}
