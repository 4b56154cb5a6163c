//! The plugins that a file declares or uses.

use std::collections::{BTreeMap, BTreeSet};

use super::{Checker, text_at};
use crate::Name;
use crate::diagnostic::{Problem, quoted};
use crate::document::{Node, Span};
use crate::expression::OPEN;
use crate::load::paths;

/// The plugins that need no declaration. The catalog decides what exists; these are for suggestions.
const STANDARD: [&str; 4] = ["file", "http", "csv", "jsonl"];

/// A plugin as one workflow file sees it.
#[derive(Clone, Debug, PartialEq)]
pub struct Plugin {
    /// `FILE#NAME`, as in a [`Target`](crate::plan::Target).
    pub id: Name,
    /// Its name in that file.
    pub name: Name,
    /// Where it comes from.
    pub source: PluginSource,
    /// How long its instances are kept.
    pub reuse: Reuse,
    /// The `allow` key.
    pub allow: Allow,
    /// The secrets that are mentioned in calls to it.
    pub secrets: BTreeSet<Name>,
}

/// Where a plugin comes from.
#[derive(Clone, Debug, PartialEq)]
pub enum PluginSource {
    /// A component or a bundle, named in the same way as the workflow's files.
    Path(Name),
    /// A reference, with its `oci://`.
    Oci(Name),
    /// A standard plugin, or one that the embedder registered under this name.
    Undeclared,
}

/// How long a plugin's instances are kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reuse {
    /// Each call gets a fresh one.
    #[default]
    Call,
    /// For the run.
    Run,
    /// For the tenant.
    Tenant,
}

/// A plugin's `allow`: for each kind of grant that it lists, such as `dirs`, the entries that the
/// plugin keeps. The sandbox gives the entries their meaning.
pub type Allow = BTreeMap<Name, Vec<Name>>;

impl Checker<'_> {
    fn undeclared(&self, name: &str) -> Plugin {
        Plugin {
            id: format!("{}#{name}", self.file).into(),
            name: name.into(),
            source: PluginSource::Undeclared,
            reuse: Reuse::Call,
            allow: Allow::default(),
            secrets: BTreeSet::new(),
        }
    }

    /// Reads one entry under `plugins`.
    pub(super) fn declare(&mut self, name: &Name, node: Node<'_>) {
        let written = node.get("source").unwrap_or(node);
        let source = self.plugin_source(written);
        let plugin = Plugin {
            source: source.clone().unwrap_or(PluginSource::Undeclared),
            reuse: match text_at(node, "reuse").as_deref() {
                Some("run") => Reuse::Run,
                Some("tenant") => Reuse::Tenant,
                _ => Reuse::Call,
            },
            allow: node
                .get("allow")
                .map(|allow| self.allow(allow))
                .unwrap_or_default(),
            ..self.undeclared(name)
        };
        let message = |why| format!("cannot load the plugin {}: {why}", quoted(name));
        match self.catalog.get(&plugin.id) {
            _ if source.is_none() => {}
            Some(Err(why)) => self
                .problems
                .add(Problem::new(written.span(), message(why))),
            None if self.catalog.lacks(&plugin.id) => {
                let problem = Problem::new(written.span(), message("it was not found"));
                self.problems
                    .add(problem.help("`source` gives a `.wasm` file, a bundle or `oci://…`"));
            }
            _ => {}
        }
        self.plugins.insert(name.clone(), plugin);
    }

    /// `None` if what was written is refused.
    fn plugin_source(&mut self, node: Node<'_>) -> Option<PluginSource> {
        let Some(text) = node.text() else {
            return node.value().as_map().map(|_| PluginSource::Undeclared);
        };
        if text.starts_with("oci://") && !text.contains(OPEN) {
            return Some(PluginSource::Oci(text.clone()));
        }
        self.path(node).map(PluginSource::Path)
    }

    /// The name of the file that `node` points to.
    pub(super) fn path(&mut self, node: Node<'_>) -> Option<Name> {
        let text = node.text()?;
        let (message, help) = if text.contains(OPEN) {
            (
                "a file's name cannot be an expression",
                "files are loaded before the run starts",
            )
        } else if text.contains("://") {
            (
                "this is a URL, not a path",
                "download the file, or give a plugin as `oci://…`",
            )
        } else if text.trim().is_empty() || text.contains(char::is_control) {
            (
                "this is not the name of a file",
                "write a path, relative to this file",
            )
        } else {
            return Some(paths::resolve(&self.file, text));
        };
        self.problems
            .add(Problem::new(node.span(), message).help(help));
        None
    }

    fn allow(&mut self, node: Node<'_>) -> Allow {
        self.refuse_expressions(node, "`allow`", "write the grants out");
        // The grammar has already refused any unknown kind.
        let list = |(kind, list): (&Name, Node<'_>)| {
            let entries = list.items().filter_map(|item| item.text().cloned());
            (kind.clone(), entries.collect())
        };
        node.entries().map(list).collect()
    }

    /// Notes a use of the plugin `name`, and gives its id.
    pub(super) fn plugin(&mut self, name: &str, span: Span) -> Name {
        if let Some(plugin) = self.plugins.get(name) {
            return plugin.id.clone();
        }
        let plugin = self.undeclared(name);
        let id = plugin.id.clone();
        let problem = |message: String| Problem::new(span, message).near(name);
        if self
            .emitter
            .as_ref()
            .is_some_and(|emitter| !emitter.plugins.contains(&id))
        {
            let help = format!(
                "add {} to the `may_use` of the step that emits it",
                quoted(name)
            );
            self.problems
                .add(problem(format!("the plugin {} may not be used", quoted(name))).help(help));
        } else if self.catalog.lacks(&id) {
            let declared = self.plugins.keys().map(|name| &**name);
            let known = declared.chain(
                STANDARD
                    .into_iter()
                    .filter(|name| !self.plugins.contains_key(*name)),
            );
            let help =
                match self
                    .problems
                    .suggest(name, "plugins", known.filter(|known| *known != name))
                {
                    Some(help) if help.ends_with('?') => help,
                    _ => format!(
                        "declare it under `plugins`: {}",
                        quoted(&format!("{name}: ./{name}.wasm"))
                    ),
                };
            self.problems
                .add(problem(format!("there is no plugin {}", quoted(name))).help(help));
        } else {
            if let Some(Err(why)) = self.catalog.get(&id) {
                self.problems.add(problem(format!(
                    "cannot load the plugin {}: {why}",
                    quoted(name)
                )));
            }
            self.plugins.insert(name.into(), plugin);
        }
        id
    }

    /// Notes that a call to `plugin` mentions `secret`. Gives help if its `allow` rules that out.
    pub(super) fn grant_needed(&mut self, plugin: &str, secret: &Name) -> Result<(), String> {
        let Some(plugin) = self.plugins.get_mut(plugin) else {
            return Ok(());
        };
        let allowed = plugin.allow.get("secrets");
        if allowed.is_some_and(|allowed| !allowed.contains(secret)) {
            return Err(format!(
                "add it to `secrets` in the `allow` of {}",
                quoted(&plugin.name)
            ));
        }
        plugin.secrets.insert(secret.clone());
        Ok(())
    }
}
