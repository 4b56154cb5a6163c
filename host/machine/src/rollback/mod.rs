//! The way back: working through the undo log.
//!
//! The log is in the store, so a run of a million steps does not hold a million undos in memory.

mod debt;
mod payoff;
mod wrapper;

use std::collections::BTreeSet;

pub(super) use debt::{Debt, Due, Verdict, Way};
pub(super) use payoff::Unpaid;
use serde::{Deserialize, Serialize};

use super::middleware::call_error_hooks;
use super::state::{Crew, Site, World, ZoneId};
use super::{Change, Command, Reply, Tags};
use backstitch_core::Name;
use backstitch_core::plan::Target;

/// The most entries in progress. The run's `concurrency` limits their calls further.
const MAX_TOGETHER: usize = 256;

/// An entry of the undo log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Effect {
    /// Its place in the log: the moment when its step finished. For a step that is settled after
    /// its body, the moment when it started.
    pub position: u64,
    /// The error boundaries around its step, outermost first.
    pub zones: Name,
    /// The moment when its step started.
    started: u64,
    site: Site,
    owed: Owed,
    /// The store keeps values without their tags.
    #[serde(default, skip_serializing_if = "Tags::is_empty")]
    tags: Tags,
}

/// What a rollback must do about an [`Effect`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(clippy::large_enum_variant, reason = "nearly every entry is a debt")]
pub(super) enum Owed {
    Debt(Debt),
    /// The `error` hooks of a composed workflow.
    Alarm(Vec<Target>),
}

impl World {
    /// Adds to the undo log, for a step that lasted over these moments.
    pub(super) fn owe(&self, zone: ZoneId, site: &Site, span: (u64, u64), owed: Owed) {
        let effect = Effect::new(site, span, owed);
        self.with(|state| {
            if let Owed::Debt(debt) = &effect.owed {
                (state.leftovers).add_entry(effect.position, &site.path, debt.is_in_doubt());
            }
            state.owe(zone, effect);
        });
    }

    /// Settles the zone's effects, newest first. Those whose steps overlapped go together.
    ///
    /// A boundary passes the zone around it as `outer`. Once that stops, the rest is left to its
    /// rollback, which knows how they are ordered among its own.
    pub(super) async fn roll_back(&self, zone: ZoneId, outer: Option<ZoneId>) {
        let is_superseded =
            || outer.is_some_and(|outer| self.with(|state| state.zones.is_stopped(outer)));
        let mut query = self.with(|state| state.zones.effects(zone));
        let mut crew = Crew::new(self);
        let mut starts = BTreeSet::new();
        while let Some(mut fetch) = query.take().filter(|_| !is_superseded()) {
            let Reply::Fetched(effects, more) = self.ask(Command::Fetch(fetch.clone())).await
            else {
                unreachable!("a reply of another kind is refused")
            };
            for effect in effects {
                fetch.positions.end = effect.position;
                while starts.len() >= MAX_TOGETHER
                    || starts
                        .last()
                        .is_some_and(|(started, _)| *started > effect.position)
                {
                    crew.next().await.map(|finished| starts.remove(&finished));
                }
                if !is_superseded() && self.with(|state| state.leftovers.is_owed(effect.position)) {
                    let (world, span) = (self.clone(), (effect.started, effect.position));
                    starts.insert(span);
                    crew.spawn(Box::pin(async move {
                        effect.settle(&world, zone).await;
                        span
                    }));
                }
            }
            query = more.then_some(fetch);
        }
        while crew.next().await.is_some() {}
    }
}

impl Effect {
    fn new(site: &Site, (started, position): (u64, u64), mut owed: Owed) -> Self {
        let mut tags = site.context.as_ref().map(Tags::of).unwrap_or_default();
        if let Owed::Debt(debt) = &mut owed {
            debt.each_value(&mut |value| tags.add(value));
        }
        Self {
            tags,
            position,
            zones: Name::default(),
            started,
            site: site.clone(),
            owed,
        }
    }

    /// The path of the step to take back. An entry that only calls hooks has none.
    pub fn step(&self) -> Option<&Name> {
        matches!(self.owed, Owed::Debt(_)).then_some(&self.site.path)
    }

    /// Whether it is put back in the undo log after a failed attempt, rather than added to it.
    pub fn was_tried(&self) -> bool {
        matches!(&self.owed, Owed::Debt(debt) if debt.attempts > 0)
    }

    async fn settle(self, world: &World, zone: ZoneId) {
        let Self {
            position,
            started,
            mut site,
            owed,
            tags,
            ..
        } = self;
        match owed {
            Owed::Alarm(targets) => {
                call_error_hooks(world, zone, &site, &targets).await;
                world.with(|state| state.output.changes.push(Change::RemoveEffect(position)));
            }
            Owed::Debt(mut debt) => {
                if !tags.is_empty() {
                    let restorer = tags.restorer();
                    site.context = site.context.map(|context| restorer.value(&context));
                    debt.each_value(&mut |value| *value = restorer.value(value));
                }
                world.with(|state| state.leftovers.reach_entry(position, debt.is_in_doubt()));
                match debt.pay_off(world, zone, &site, position).await {
                    Ok(()) => world.with(|state| state.remove_entry(position, &site.path)),
                    Err(why) => debt.leave_unpaid(world, zone, &site, (started, position), why),
                }
            }
        }
    }
}
