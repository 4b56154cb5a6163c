//! `map`: a body for each element. An element that has finished leaves only its result behind.

use std::sync::Arc;

use super::Place;
use super::body::run_body;
use super::boundary::Caught;
use super::pages::Pages;
use crate::Notice;
use crate::state::{Catch, Crew, Stopped};
use backstitch_core::json::MAX_DEPTH;
use backstitch_core::plan::{Body, Map, Source};
use backstitch_core::{Failure, Json, code};

/// A value, inside another that the workflow writes. Maps within maps could otherwise go on adding
/// to that, past what the undo log can be read back with.
const MAX_SOURCE_DEPTH: usize = 2 * MAX_DEPTH;

pub async fn run(place: &Place, map: &Map) -> Result<Json, Stopped> {
    let mut elements = Elements::open(place, map).await?;
    let mut results = Results {
        place,
        map,
        total: elements.total(),
        kept: Vec::new(),
        size: 0,
        done: 0,
        failed: 0,
    };
    results.tell_progress();
    let mut crew = Crew::new(&place.world);
    let (mut started, mut outcome) = (0, Ok(()));
    loop {
        while outcome.is_ok() && crew.size() < map.concurrency {
            match elements.next().await {
                Ok(Some(item)) => {
                    let mut element = place
                        .of_turn(started)
                        .bind("item", item.clone())
                        .bind("index", started.into());
                    if let Some(alias) = &map.alias {
                        element = element.bind(alias.clone(), item);
                    }
                    let (index, body, collects) = (started, map.body.clone(), map.collect_errors);
                    crew.spawn(Box::pin(async move {
                        (index, run_element(element, body, collects).await)
                    }));
                    started += 1;
                }
                Ok(None) => break,
                Err(stopped) => outcome = Err(stopped),
            }
        }
        let Some((index, result)) = crew.next().await else {
            break;
        };
        outcome = outcome
            .and(result)
            .and_then(|result| results.add(index, result));
    }
    outcome.map(|()| results.into_value())
}

async fn run_element(
    place: Place,
    body: Arc<Body>,
    collects: bool,
) -> Result<Result<Json, Caught>, Stopped> {
    if collects {
        place
            .isolate(Catch::Everything, |inner| run_body(inner, &body))
            .await
    } else {
        run_body(place, &body).await.map(Ok)
    }
}

/// The elements that have not started.
struct Elements<'a> {
    place: &'a Place,
    /// A list: the source, or its last page.
    batch: Json,
    taken: usize,
    /// `None` once there are no more.
    pages: Option<Pages<'a>>,
}

impl<'a> Elements<'a> {
    async fn open(place: &'a Place, map: &'a Map) -> Result<Self, Stopped> {
        let (batch, pages) = match &map.source {
            Source::List(source) => (place.resolve(source).await?, None),
            Source::Pages(uses, retry) => {
                let pages = Pages::new(place, uses, retry.as_deref(), map.batch_size).await?;
                (Vec::new().into(), Some(pages))
            }
        };
        if batch.as_list().is_none() {
            return Err(place.fail(Failure::new(
                code::INVALID_ARGUMENTS,
                format!("`source` must give a list, but gave {}", batch.kind()),
            )));
        }
        if batch.depth() > MAX_SOURCE_DEPTH && place.world.rules().checks_map_sources() {
            let message =
                format!("`source` nests more than {MAX_SOURCE_DEPTH} levels deep; flatten it");
            return Err(place.fail(Failure::new(code::SIZE_LIMIT, message)));
        }
        Ok(Self {
            place,
            batch,
            taken: 0,
            pages,
        })
    }

    fn total(&self) -> Option<u64> {
        self.batch
            .as_list()
            .filter(|_| self.pages.is_none())
            .map(|list| list.len() as u64)
    }

    async fn next(&mut self) -> Result<Option<Json>, Stopped> {
        loop {
            if let Some(item) = self.batch.as_list().and_then(|list| list.get(self.taken)) {
                self.taken += 1;
                return if self.place.is_stopped() {
                    Err(Stopped)
                } else {
                    Ok(Some(item.clone()))
                };
            }
            let Some(pages) = &mut self.pages else {
                return Ok(None);
            };
            (self.batch, self.taken) = (Box::pin(pages.fetch(self.place)).await?, 0);
            self.pages.take_if(|pages| pages.are_over());
        }
    }
}

struct Results<'a> {
    place: &'a Place,
    map: &'a Map,
    total: Option<u64>,
    kept: Vec<Json>,
    size: u64,
    done: u64,
    failed: u64,
}

impl Results<'_> {
    fn add(&mut self, index: u64, result: Result<Json, Caught>) -> Result<(), Stopped> {
        let position = if self.map.ordered { index } else { self.done } as usize;
        self.done += 1;
        self.failed += u64::from(result.is_err());
        self.tell_progress();
        if !self.map.keep {
            return Ok(());
        }
        let value = match result {
            Ok(value) if self.map.collect_errors => Json::object([("ok", value)]),
            Ok(value) => value,
            Err(Caught { errors, .. }) => {
                Json::object([("error", Caught::cause(&errors).to_value())])
            }
        };
        self.size = self.size.saturating_add(value.size());
        let limit = self.place.frame.max_value;
        if self.size > limit {
            let message = format!(
                "the map's results come to more than {limit} bytes; use `keep: false`, or raise --max-value"
            );
            return Err(self.place.fail(Failure::new(code::SIZE_LIMIT, message)));
        }
        self.kept
            .resize(self.kept.len().max(position + 1), Json::Null);
        self.kept[position] = value;
        Ok(())
    }

    fn tell_progress(&self) {
        let notice = Notice::Progress {
            step: self.place.site.path.clone(),
            done: self.done,
            total: self.total,
        };
        self.place
            .world
            .with(|state| state.output.notices.push(notice));
    }

    fn into_value(self) -> Json {
        match (self.map.keep, self.map.collect_errors) {
            (true, _) => self.kept.into(),
            (false, true) => Json::object([
                ("ok", (self.done - self.failed).into()),
                ("error", self.failed.into()),
            ]),
            (false, false) => self.done.into(),
        }
    }
}
