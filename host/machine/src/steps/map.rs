//! `map`: a body for each element. An element that has finished leaves only its result behind.

use std::sync::Arc;

use backstitch_core::json::MAX_DEPTH;
use backstitch_core::plan::{Body, Map, Source};
use backstitch_core::{Failure, Json, code};
use serde::{Deserialize, Serialize};

use super::body::run_body;
use super::boundary::Caught;
use super::env::StepEnv;
use super::pages::Pages;
use crate::protocol::Notice;
use crate::state::{BoxFuture, Catch, Frame, Stopped, TaskGroup};

/// Room for a value of the greatest depth, inside another that the workflow writes. Nested maps
/// could otherwise keep wrapping their items, until the undo log could not be read back.
const MAX_SOURCE_DEPTH: usize = 2 * MAX_DEPTH;

/// `Caught` only with `on_error: collect`.
type ElementOutcome = Result<Result<Json, Caught>, Stopped>;

#[derive(Serialize, Deserialize)]
struct Mapping {
    batch: Batch,
    /// `None` once there are no more.
    pages: Option<Pages>,
    /// How many elements have started.
    started: u64,
    /// By index and item.
    running: TaskGroup<(u64, Json), ElementOutcome>,
    results: Results,
    /// Once it is an error, no more elements start.
    outcome: Result<(), Stopped>,
}

impl Frame for Mapping {
    const KIND: &'static str = "map";
}

pub async fn run(env: &StepEnv, map: &Map) -> Result<Json, Stopped> {
    let shared = &env.shared;
    let mut mapping = shared.track(match shared.saved() {
        Some(saved) => saved,
        None => Mapping::open(env, map).await?,
    });
    (mapping.running).restore(shared, |element| start_element(env, map, element));
    loop {
        while mapping.outcome.is_ok() && mapping.running.len() < map.concurrency {
            match mapping.next_item(env, map).await {
                Ok(Some(item)) => {
                    let element = (mapping.started, item);
                    let task = start_element(env, map, &element);
                    mapping.running.spawn(shared, element, task);
                    mapping.started += 1;
                }
                Ok(None) => break,
                Err(stopped) => mapping.outcome = Err(stopped),
            }
        }
        let Some(((index, _), outcome)) = mapping.running.next(shared).await else {
            break;
        };
        let outcome = mapping.outcome.and(outcome);
        mapping.outcome = outcome.and_then(|result| mapping.results.add(env, map, index, result));
    }
    mapping.outcome?;
    Ok(std::mem::take(&mut mapping.results).into_value(map))
}

fn start_element(
    env: &StepEnv,
    map: &Map,
    (index, item): &(u64, Json),
) -> BoxFuture<'static, ElementOutcome> {
    let env = env.of_turn(*index).bind("item", item.clone());
    let mut env = env.bind("index", (*index).into());
    if let Some(alias) = &map.alias {
        env = env.bind(alias.clone(), item.clone());
    }
    Box::pin(run_element(env, map.body.clone(), map.collect_errors))
}

async fn run_element(env: StepEnv, body: Arc<Body>, collects_errors: bool) -> ElementOutcome {
    match collects_errors {
        true => {
            env.isolate(Catch::Everything, |inner| run_body(inner, &body))
                .await
        }
        false => run_body(env, &body).await.map(Ok),
    }
}

impl Mapping {
    async fn open(env: &StepEnv, map: &Map) -> Result<Self, Stopped> {
        let (items, pages) = match &map.source {
            Source::List(source) => (env.resolve(source).await?, None),
            Source::Pages(uses, _) => (Vec::new().into(), Some(Pages::new(env, uses).await?)),
        };
        let Some(list) = items.as_list() else {
            let message = format!("`source` must give a list, but gave {}", items.kind());
            return Err(env.fail(Failure::new(code::INVALID_ARGUMENTS, message)));
        };
        if items.depth() > MAX_SOURCE_DEPTH && env.shared.rules().checks_map_sources() {
            let message =
                format!("`source` nests more than {MAX_SOURCE_DEPTH} levels deep; flatten it");
            return Err(env.fail(Failure::new(code::SIZE_LIMIT, message)));
        }
        let results = Results {
            total: pages.is_none().then_some(list.len() as u64),
            ..Results::default()
        };
        results.notify_progress(env);
        Ok(Self {
            batch: items.into(),
            pages,
            started: 0,
            running: TaskGroup::new(&env.shared),
            results,
            outcome: Ok(()),
        })
    }

    async fn next_item(&mut self, env: &StepEnv, map: &Map) -> Result<Option<Json>, Stopped> {
        loop {
            if let Some(item) = self.batch.rest().first().cloned() {
                self.batch.taken += 1;
                return match env.is_stopped() {
                    true => Err(Stopped),
                    false => Ok(Some(item)),
                };
            }
            let (Some(pages), Source::Pages(uses, retry)) = (&mut self.pages, &map.source) else {
                return Ok(None);
            };
            let page = pages.fetch(env, uses, retry.as_deref(), map.batch_size);
            self.batch = Box::pin(page).await?.into();
            self.pages.take_if(|pages| pages.are_over());
        }
    }
}

/// The source, or its last page. Only the items that have not started are saved.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Json", into = "Json")]
struct Batch {
    items: Json,
    taken: usize,
}

impl Batch {
    fn rest(&self) -> &[Json] {
        &self.items.as_list().unwrap_or_default()[self.taken..]
    }
}

impl From<Json> for Batch {
    fn from(items: Json) -> Self {
        Self { items, taken: 0 }
    }
}

impl From<Batch> for Json {
    fn from(batch: Batch) -> Self {
        batch.rest().to_vec().into()
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Results {
    total: Option<u64>,
    kept: Vec<Json>,
    /// The bytes in `kept`.
    size: u64,
    done: u64,
    failed: u64,
}

impl Results {
    fn add(
        &mut self,
        env: &StepEnv,
        map: &Map,
        index: u64,
        result: Result<Json, Caught>,
    ) -> Result<(), Stopped> {
        let position = if map.ordered { index } else { self.done } as usize;
        self.done += 1;
        self.failed += u64::from(result.is_err());
        self.notify_progress(env);
        (env.shared).with(|state| state.finish_turn(&env.site.path, index));
        if !map.keep {
            return Ok(());
        }
        let value = match result {
            Ok(value) if map.collect_errors => Json::object([("ok", value)]),
            Ok(value) => value,
            Err(Caught { errors, .. }) => {
                Json::object([("error", Caught::cause(&errors).to_value())])
            }
        };
        self.size = self.size.saturating_add(value.size());
        let limit = env.workflow.max_value;
        if self.size > limit {
            let message = format!(
                "the map's results come to more than {limit} bytes; use `keep: false`, or raise --max-value"
            );
            return Err(env.fail(Failure::new(code::SIZE_LIMIT, message)));
        }
        self.kept
            .resize(self.kept.len().max(position + 1), Json::Null);
        self.kept[position] = value;
        Ok(())
    }

    fn notify_progress(&self, env: &StepEnv) {
        let notice = Notice::Progress {
            step: env.site.path.clone(),
            done: self.done,
            total: self.total,
        };
        env.shared.with(|state| state.output.notices.push(notice));
    }

    fn into_value(self, map: &Map) -> Json {
        match (map.keep, map.collect_errors) {
            (true, _) => self.kept.into(),
            (false, true) => Json::object([
                ("ok", (self.done - self.failed).into()),
                ("error", self.failed.into()),
            ]),
            (false, false) => self.done.into(),
        }
    }
}
