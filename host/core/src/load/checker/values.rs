//! Reads values that may hold expressions.

use std::convert::Infallible;

use super::Checker;
use crate::Json;
use crate::diagnostic::{Problem, quoted};
use crate::document::Node;
use crate::expression::{OPEN, Piece, SyntaxError, Template, split};
use crate::json::MAX_DEPTH;

impl Checker<'_> {
    pub(super) fn template_at(&mut self, node: Node<'_>, key: &str) -> Option<Template> {
        Some(self.template(node.get(key)?))
    }

    pub(super) fn template(&mut self, node: Node<'_>) -> Template {
        self.template_of(node.value().clone(), [node])
    }

    /// A template of `source`, whose strings are those of `parts`, in order.
    pub(super) fn template_of<'n>(
        &mut self,
        source: Json,
        parts: impl IntoIterator<Item = Node<'n>>,
    ) -> Template {
        let mut split_strings = Vec::new();
        for part in parts {
            if !self.is_shallow(part) {
                return Template::null();
            }
            self.warn_of_expressions_in_keys(part);
            each_string(part, &mut |node, text| {
                if text.contains(OPEN) {
                    split_strings.push(self.pieces(node, text));
                } else {
                    self.missing_dollar(node, text);
                }
            });
        }
        let mut split_strings = split_strings.into_iter();
        let mut next = |_: &str| Ok::<_, Infallible>(split_strings.next().unwrap_or_default());
        let Ok(template) = Template::parse_with(source, &mut next);
        template
    }

    /// Reads `with` or `options`. An empty one is as good as none.
    pub(super) fn arguments_at(&mut self, node: Node<'_>, key: &str) -> Option<Template> {
        let node = node.get(key).filter(|node| !node.value().is_null())?;
        Some(self.non_text_template(node, key, "text rather than a map"))
    }

    /// Reads `when` or `until`.
    pub(super) fn condition_at(&mut self, node: Node<'_>, key: &str) -> Option<Template> {
        Some(self.non_text_template(node.get(key)?, key, "text, which is always true"))
    }

    /// Reads a value that must not be text, so a string must be exactly one expression.
    pub(super) fn non_text_template(
        &mut self,
        node: Node<'_>,
        key: &str,
        outcome: &str,
    ) -> Template {
        if let Some(text) = node.text().filter(|text| text.contains(OPEN)) {
            if is_text(text) {
                let help = if is_text(text.trim()) {
                    "put all of it inside one `${{ }}`"
                } else {
                    "remove the space or line break around it; after `|` or `>`, add `-`"
                };
                let message = format!("with text around its `${{{{ }}}}`, `{key}` gives {outcome}");
                self.problems
                    .add(Problem::new(node.span(), message).help(help));
            }
        } else if node.text().is_some() {
            // The grammar has reported it.
            return Template::null();
        }
        self.template(node)
    }

    /// For values that are used as written, where an expression would silently stay text.
    pub(super) fn refuse_expressions(&mut self, node: Node<'_>, label: &str, help: &str) {
        if self.is_shallow(node) {
            self.warn_of_expressions_in_keys(node);
            each_string(node, &mut |node, text| {
                if text.contains(OPEN) {
                    let problem =
                        Problem::new(node.span(), format!("{label} cannot hold an expression"));
                    self.problems.add(problem.near(OPEN).help(help));
                }
            });
        }
    }

    fn warn_of_expressions_in_keys(&mut self, node: Node<'_>) {
        for (key, entry) in node.entries() {
            if key.contains(OPEN) {
                let message = "a key is never evaluated, so this stays text";
                let help = "make the map in one expression, as in `${{ {inputs.name: 1} }}`";
                let problem = Problem::new(entry.key_span(), message).near(OPEN);
                self.problems.add(problem.help(help).warning());
            }
            self.warn_of_expressions_in_keys(entry);
        }
        node.items()
            .for_each(|item| self.warn_of_expressions_in_keys(item));
    }

    fn is_shallow(&mut self, node: Node<'_>) -> bool {
        let shallow = node.value().depth() <= MAX_DEPTH;
        if !shallow {
            let problem = Problem::new(
                node.span(),
                format!("this nests more than {MAX_DEPTH} levels deep"),
            );
            self.problems
                .add(problem.help("flatten it, or pass it as a string"));
        }
        shallow
    }

    fn pieces(&mut self, node: Node<'_>, text: &str) -> Vec<Piece> {
        let pieces = split(text).unwrap_or_else(|error| {
            self.syntax_error(node, error);
            Vec::new()
        });
        for piece in &pieces {
            match piece {
                Piece::Text(text) => self.missing_dollar(node, text),
                Piece::Expression(expression) => self.mentions(expression, node.span()),
            }
        }
        pieces
    }

    pub(super) fn syntax_error(&mut self, node: Node<'_>, error: SyntaxError) {
        let problem = Problem::new(node.span(), error.message).near(&error.near);
        self.problems.add(problem.maybe_help(error.help));
    }

    /// Reports `{{ inputs.x }}`. Braces around any other name may be meant for some other program.
    fn missing_dollar(&mut self, node: Node<'_>, text: &str) {
        let forgotten = text.split("{{").skip(1).find_map(|after| {
            let (inside, _) = after.split_once("}}")?;
            let name = inside
                .trim_start()
                .split(|c: char| !c.is_alphanumeric() && c != '_')
                .next()?;
            let has_key = inside.trim_start()[name.len()..].starts_with(['.', '[']);
            let is_variable = self.variables.iter().any(|variable| &**variable == name);
            (is_variable
                || has_key && super::mentions::GLOBAL_VARIABLES.contains(&name)
                || has_key && name == "secrets")
                .then(|| format!("{{{{{inside}}}}}"))
        });
        if let Some(written) = forgotten {
            let fixed = quoted(&format!("${written}"));
            let help = format!("write {fixed}, or `${{{{ '{{{{' }}}}` for the braces themselves");
            let problem = Problem::new(node.span(), "this `{{ }}` lacks its `$`");
            self.problems.add(problem.near(&written).help(help));
        }
    }
}

/// Whether a string gives text whatever its expressions give.
pub(super) fn is_text(text: &str) -> bool {
    split(text).is_ok_and(|pieces| !matches!(pieces[..], [Piece::Expression(_)]))
}

/// Visits the strings of a value in the order written.
pub(super) fn each_string<'n>(node: Node<'n>, visit: &mut impl FnMut(Node<'n>, &'n str)) {
    match node.value() {
        Json::String(text) => visit(node, text),
        Json::List(_) => node.items().for_each(|item| each_string(item, visit)),
        Json::Map(_) => node
            .entries()
            .for_each(|(_, entry)| each_string(entry, visit)),
        _ => {}
    }
}
