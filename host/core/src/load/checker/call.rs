//! Calls to plugins, with their retries, undos and compensations.

use std::sync::Arc;

use super::{Checker, count_at, duration_at, flag_at, text_at};
use crate::Name;
use crate::diagnostic::{Problem, quoted};
use crate::document::Node;
use crate::expression::{Address, OPEN};
use crate::format::{count_of, split_target};
use crate::plan::CatalogStep;
use crate::plan::{Backoff, Call, Compensate, ReadOnly, Retry, Target, Undo, Uses};

/// The `max` of a `retry` that gives none.
const DEFAULT_RETRIES: u32 = 3;

/// What a `plugin/step` turned out to be.
pub(super) struct Callee<'a> {
    pub(super) target: Target,
    /// The plugin's name in this file.
    plugin: Name,
    /// Absent if the catalog does not say.
    offer: Option<&'a CatalogStep>,
}

impl Callee<'_> {
    /// Those of its URLs and paths into which `with` inserts something.
    fn addresses(&self, with: Option<Node<'_>>) -> Arc<[Address]> {
        let schema = self.offer.and_then(|offer| offer.info.args_schema.as_ref());
        let is_inserted_into = |address: &Address| {
            let written = with.and_then(|with| with.get(&address.argument)?.text());
            written.is_some_and(|text| text.contains(OPEN))
        };
        (schema.into_iter().flat_map(Address::all_in))
            .filter(is_inserted_into)
            .collect()
    }

    /// The step as its plugin offers it, with nothing added by the workflow.
    fn uses(&self, call: Call) -> Uses {
        let can_undo = self.offer.is_some_and(|offer| offer.info.can_undo);
        Uses {
            call,
            once: false,
            read_only: self.offer.and_then(CatalogStep::read_only),
            can_compensate: self.offer.is_some_and(|offer| offer.info.can_compensate),
            undo: if can_undo { Undo::Plugin } else { Undo::Never },
            undo_retry: None,
            may_use: Vec::new(),
        }
    }
}

impl<'a> Checker<'a> {
    pub(super) fn target(&mut self, node: Node<'_>) -> Option<Callee<'a>> {
        let (plugin, step) = split_target(node.text()?)?;
        let id = self.plugin(plugin, node.span());
        let offers = self.catalog.get(&id).and_then(Result::ok);
        if let Some(offers) = offers.filter(|offers| !offers.contains_key(step)) {
            let help = self
                .problems
                .suggest(step, "steps", offers.keys().map(|name| &**name));
            let message = format!("the plugin {} has no step {}", quoted(plugin), quoted(step));
            self.problems.add(
                Problem::new(node.span(), message)
                    .near(step)
                    .maybe_help(help),
            );
        }
        Some(Callee {
            target: Target {
                plugin: id,
                step: step.into(),
            },
            plugin: plugin.into(),
            offer: offers.and_then(|offers| offers.get(step)),
        })
    }

    /// Reads a call to `target` whose other keys are in `keys`. The engine adds the arguments in `added`.
    fn call(
        &mut self,
        target: Node<'_>,
        keys: Node<'_>,
        added: &[&str],
    ) -> Option<(Callee<'a>, Call)> {
        let callee = self.target(target);
        self.callee = Some(
            callee
                .as_ref()
                .map_or_else(Name::default, |callee| callee.plugin.clone()),
        );
        let (with, options) = (
            self.arguments_at(keys, "with"),
            self.arguments_at(keys, "options"),
        );
        self.callee = None;

        let callee = callee?;
        if let Some(schema) = callee.offer.and_then(CatalogStep::schema) {
            self.check_arguments(schema, target, keys.get("with"), added);
        }
        let call = Call {
            target: callee.target.clone(),
            with,
            options,
            timeout: duration_at(keys, "timeout"),
            addresses: callee.addresses(keys.get("with")),
        };
        Some((callee, call))
    }

    /// As [`call`](Self::call), with the keys that say how it is undone.
    pub(super) fn uses(
        &mut self,
        target: Node<'_>,
        keys: Node<'_>,
        added: &[&str],
    ) -> Option<Arc<Uses>> {
        let call = self.call(target, keys, added);
        let undo = keys.get("undo").map(|undo| {
            let supplied = self.supplied_call(undo, &["args", "result"]);
            supplied.map_or(Undo::Never, Undo::Supplied)
        });
        let others = keys.get("may_use").into_iter().flat_map(Node::one_or_many);
        let may_use = others
            .filter_map(|node| Some(self.plugin(node.text()?, node.span())))
            .collect();

        let (callee, call) = call?;
        let offered = callee.uses(call);
        Some(Arc::new(Uses {
            once: flag_at(keys, "once").unwrap_or(false),
            read_only: match flag_at(keys, "read_only") {
                Some(is_read_only) => is_read_only.then(ReadOnly::default),
                None => offered.read_only,
            },
            undo: undo.unwrap_or(offered.undo),
            undo_retry: retry_at(keys, "undo_retry"),
            may_use,
            ..offered
        }))
    }

    /// A group's `before`, which gets the `with` of `step`, or its `after`.
    pub(super) fn hook(&mut self, target: Node<'_>, step: Option<Node<'_>>) -> Option<Arc<Uses>> {
        let callee = self.target(target)?;
        if let Some(schema) = callee.offer.and_then(CatalogStep::schema) {
            let added: &[&str] = if step.is_some() { &[] } else { &["result"] };
            self.check_arguments(
                schema,
                target,
                step.and_then(|step| step.get("with")),
                added,
            );
        }
        Some(Arc::new(callee.uses(Call {
            target: callee.target.clone(),
            with: None,
            options: None,
            timeout: None,
            addresses: callee.addresses(step.and_then(|step| step.get("with"))),
        })))
    }

    /// The call in an `undo` or a `compensate`.
    fn supplied_call(&mut self, node: Node<'_>, variables: &[&str]) -> Option<Call> {
        let target = node.get("uses")?;
        let (_, call) = self.with_variables(variables, |this| this.call(target, node, &[]))?;
        Some(call)
    }

    pub(super) fn compensate(&mut self, node: Node<'_>) -> Compensate {
        let seen: &[&str] = match node.get("uses") {
            Some(_) => &["args", "error", "result"],
            None => &["args", "error"],
        };
        Compensate {
            call: self.supplied_call(node, &["args", "error"]),
            recover: self.with_variables(seen, |this| this.template_at(node, "recover")),
        }
    }
}

/// Reads `retry` or `undo_retry`.
pub(super) fn retry_at(step: Node<'_>, key: &str) -> Option<Arc<Retry>> {
    let node = step.get(key)?;
    let defaults = Retry::ON_REQUEST;
    let default_max = match key {
        "undo_retry" => Retry::for_undo().max,
        _ => Some(DEFAULT_RETRIES),
    };
    let codes = |on: Node<'_>| {
        on.one_or_many()
            .filter_map(|code| code.text().cloned())
            .collect()
    };
    let delay = duration_at(node, "delay").unwrap_or(defaults.delay);
    let max_delay = duration_at(node, "max_delay");
    Some(Arc::new(Retry {
        max: count_of(node.value())
            .or(count_at(node, "max"))
            .or(default_max),
        on: node.get("on").map(codes),
        backoff: match text_at(node, "backoff").as_deref() {
            Some("linear") => Backoff::Linear,
            Some("fixed") => Backoff::Fixed,
            _ => defaults.backoff,
        },
        delay,
        max_delay: max_delay.unwrap_or(defaults.max_delay.max(delay)),
        is_max_delay_written: max_delay.is_some(),
        jitter: flag_at(node, "jitter").unwrap_or(defaults.jitter),
    }))
}
