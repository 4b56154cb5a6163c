//! Finds the grants that a workflow visibly needs: those in each `allow`, the secrets that it
//! mentions, and whatever is written out in its calls to the standard plugins.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use backstitch_bundle::{Needs, needs_of_kind};
use backstitch_core::Json;
use backstitch_core::load::{Plugin, PluginSource};
use backstitch_core::plan::{Body, Call, Kind, Plan, Source, Step, Undo, Uses};
use backstitch_sandbox::{GrantKind, Need, StepArgument};

use super::LoadedWorkflow;

pub(crate) fn of(loaded: &LoadedWorkflow) -> Needs {
    let mut finder = NeedFinder::default();
    for plugin in &loaded.declared {
        finder.plugin(plugin);
    }
    finder.plan(&loaded.plan);
    finder.finish()
}

#[derive(Default)]
struct NeedFinder<'a> {
    needs: BTreeMap<GrantKind, BTreeSet<String>>,
    /// The names of the plugins that may need more than the workflow shows.
    unstated: BTreeSet<String>,
    /// By plugin id.
    plugins: HashMap<&'a str, &'a Plugin>,
    /// The files that have been visited, since one may be composed many times.
    seen: HashSet<&'a str>,
}

impl<'a> NeedFinder<'a> {
    fn finish(self) -> Needs {
        let mut needs = Needs::default();
        for (kind, mut entries) in self.needs {
            kind.simplify_needs(&mut entries);
            *needs_of_kind(&mut needs, kind.key()) = entries;
        }
        needs.unstated = self.unstated;
        needs
    }

    fn add(&mut self, kind: GrantKind, need: String) {
        self.needs.entry(kind).or_default().insert(need);
    }

    fn plugin(&mut self, plugin: &'a Plugin) {
        self.plugins.insert(&plugin.id, plugin);
        for &kind in GrantKind::ALL {
            for entry in plugin.allow.get(kind.key()).into_iter().flatten() {
                self.add(kind, entry.to_string());
            }
        }
        for secret in &plugin.secrets {
            self.add(GrantKind::Secrets, secret.to_string());
        }
        if plugin.source != PluginSource::Undeclared && plugin.allow.is_empty() {
            self.unstated.insert(plugin.name.to_string());
        }
    }

    fn plan(&mut self, plan: &'a Plan) {
        if self.seen.insert(&plan.file) {
            self.body(&plan.body);
        }
    }

    fn body(&mut self, body: &'a Body) {
        body.steps.iter().for_each(|step| self.step(step));
    }

    fn step(&mut self, step: &'a Step) {
        step.compensate
            .iter()
            .flat_map(|it| &it.call)
            .for_each(|call| self.call(call));
        match &step.kind {
            Kind::Uses(uses) => self.uses(uses),
            Kind::Switch(switch) => switch
                .cases
                .iter()
                .map(|case| &case.body)
                .chain(&switch.default)
                .for_each(|body| self.body(body)),
            Kind::Map(map) => {
                if let Source::Pages(uses, _) = &map.source {
                    self.uses(uses);
                }
                self.body(&map.body);
            }
            Kind::Compose(plan) | Kind::Spawn(plan) => self.plan(plan),
            Kind::Recurse(recurse) => self.body(&recurse.body),
            Kind::Group(group) => {
                group
                    .before
                    .iter()
                    .chain(&group.after)
                    .for_each(|uses| self.uses(uses));
                self.body(&group.body);
            }
            Kind::Around(uses, body) => {
                self.uses(uses);
                self.body(body);
            }
            Kind::Collect(_)
            | Kind::Template { .. }
            | Kind::Debug(..)
            | Kind::Flunk(_)
            | Kind::Sleep(_)
            | Kind::Interrupt(_) => {}
        }
    }

    fn uses(&mut self, uses: &Uses) {
        self.call(&uses.call);
        if let Undo::Supplied(call) = &uses.undo {
            self.call(call);
        }
    }

    fn call(&mut self, call: &Call) {
        let Some(plugin) = self
            .plugins
            .get(&*call.target.plugin)
            .filter(|it| it.source == PluginSource::Undeclared)
        else {
            return;
        };
        let plugin = *plugin;
        let args = call
            .with
            .as_ref()
            .map(|with| with.source())
            .and_then(Json::as_map);
        let mut is_stated = args.is_some();
        for (name, value) in args.into_iter().flatten() {
            let argument = StepArgument {
                plugin: &plugin.name,
                step: &call.target.step,
                name,
                text: value.as_str().unwrap_or_default(),
            };
            // Where the plugin's `allow` lists a kind, that list is all that it can need.
            let unlisted = GrantKind::ALL
                .iter()
                .filter(|kind| !plugin.allow.contains_key(kind.key()));
            for &kind in unlisted {
                match kind.need(argument) {
                    Some(Need::Known(need)) => self.add(kind, need),
                    Some(Need::Unknown) => is_stated = false,
                    None => {}
                }
            }
        }
        if !is_stated {
            self.unstated.insert(plugin.name.to_string());
        }
    }
}
