//! The grants that a workflow can be seen to need: those in each `allow`, the secrets that it
//! mentions, and the origins and folders that are written out in calls to the standard plugins.

use std::collections::{HashMap, HashSet};

use backstitch_bundle::Needs;
use backstitch_core::Json;
use backstitch_core::expression::OPEN;
use backstitch_core::load::{Allow, Plugin, PluginSource};
use backstitch_core::plan::{Body, Call, Kind, Plan, Source, Step, Undo, Uses};
use backstitch_sandbox::Origin;

use super::Loaded;

pub(super) fn of(loaded: &Loaded) -> Needs {
    let plugins = loaded
        .declared
        .iter()
        .map(|plugin| (&*plugin.id, plugin))
        .collect();
    let mut survey = Survey {
        needs: Needs::default(),
        plugins,
        seen: HashSet::new(),
    };
    loaded
        .declared
        .iter()
        .for_each(|plugin| survey.plugin(plugin));
    survey.plan(&loaded.plan);

    let mut needs = survey.needs;
    let dirs = needs.dirs.clone();
    needs.dirs.retain(|dir| {
        dir.strip_suffix(":ro")
            .is_none_or(|name| !dirs.contains(name))
    });
    needs
}

struct Survey<'a> {
    needs: Needs,
    /// By id.
    plugins: HashMap<&'a str, &'a Plugin>,
    /// A file may be composed many times over.
    seen: HashSet<&'a str>,
}

impl<'a> Survey<'a> {
    fn plugin(&mut self, plugin: &Plugin) {
        let Allow {
            dirs,
            http,
            services,
            secrets,
        } = &plugin.allow;
        let needs = &mut self.needs;
        for (asked, allowed) in [
            (&mut needs.dirs, dirs),
            (&mut needs.http, http),
            (&mut needs.services, services),
            (&mut needs.secrets, secrets),
        ] {
            asked.extend(allowed.iter().flatten().map(ToString::to_string));
        }
        needs
            .secrets
            .extend(plugin.secrets.iter().map(ToString::to_string));
        if plugin.source != PluginSource::Undeclared && plugin.allow == Allow::default() {
            needs.unstated.insert(plugin.name.to_string());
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
        let (plugin, args) = (
            *plugin,
            call.with
                .as_ref()
                .map(|with| with.source())
                .and_then(Json::as_map),
        );
        let mut is_stated = args.is_some();
        for (argument, value) in args.into_iter().flatten() {
            let text = value.as_str().unwrap_or_default();
            let (asked, grant, allowed) = match reach(&plugin.name, &call.target.step, argument) {
                Some(Reach::Origin) => {
                    let origin = origin_in(text);
                    match origin.as_ref().and_then(Origin::service) {
                        Some(name) => (
                            &mut self.needs.services,
                            Some(name.into()),
                            &plugin.allow.services,
                        ),
                        None => (
                            &mut self.needs.http,
                            origin.map(String::from),
                            &plugin.allow.http,
                        ),
                    }
                }
                Some(Reach::Folder(mode)) => (
                    &mut self.needs.dirs,
                    folder_in(text).map(|name| format!("{name}{mode}")),
                    &plugin.allow.dirs,
                ),
                None => continue,
            };
            is_stated &= grant.is_some() || allowed.is_some();
            asked.extend(grant.filter(|_| allowed.is_none()));
        }
        if !is_stated {
            self.needs.unstated.insert(plugin.name.to_string());
        }
    }
}

enum Reach {
    Origin,
    /// With `:ro`, or nothing.
    Folder(&'static str),
}

/// What an argument of a standard step names.
fn reach(plugin: &str, step: &str, argument: &str) -> Option<Reach> {
    Some(match (plugin, step, argument) {
        ("http", _, "url") => Reach::Origin,
        ("http", _, "body_file")
        | ("file", "copy", "from")
        | ("file" | "csv" | "jsonl", "read" | "list" | "glob" | "stat", "path" | "pattern") => {
            Reach::Folder(":ro")
        }
        ("http", _, "save_to") | ("file" | "csv" | "jsonl", _, "path" | "from" | "to") => {
            Reach::Folder("")
        }
        _ => return None,
    })
}

fn origin_in(url: &str) -> Option<Origin> {
    let (scheme, rest) = url.split_once("://")?;
    let origin = format!("{scheme}://{}", rest.split(['/', '?', '#']).next()?);
    origin
        .parse::<Origin>()
        .ok()
        .filter(|_| !origin.contains(OPEN))
}

fn folder_in(path: &str) -> Option<&str> {
    let name = path.strip_prefix('/')?.split('/').next()?;
    (!name.is_empty() && !name.contains(OPEN) && !name.contains('=')).then_some(name)
}
