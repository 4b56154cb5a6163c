//! A run's events as they happen, read from its journal.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use axum::Extension;
use axum::extract::{Path, Query};
use axum::http::HeaderMap;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use backstitch_runtime::Status;
use backstitch_runtime::history::{JournalReader, RunUpdate};
use backstitch_store::RunRow;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::mpsc;

use super::guard::ApiCaller;
use crate::Problem;
use crate::activity::POLL;

/// Lets a busy run's records gather, so that they take one read.
const PAUSE: Duration = Duration::from_millis(20);

/// How long a stream may outlast its token or its run.
const RECHECK: Duration = Duration::from_secs(2);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EventQuery {
    /// Also send `log`, `progress` and `status` events. They have no id, so a few may come again on resuming.
    all: Option<bool>,
    /// With `false` the stream ends at the run's present, rather than when it has finished or is stuck.
    follow: Option<bool>,
}

struct EventStream {
    caller: ApiCaller,
    row: RunRow,
    reader: JournalReader,
    query: EventQuery,
    /// The client has had the events up to this one.
    after: u64,
    seq: u64,
    client: mpsc::Sender<Event>,
}

pub async fn stream(
    Extension(caller): Extension<ApiCaller>,
    Path(id): Path<String>,
    Query(query): Query<EventQuery>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let after = headers
        .get("last-event-id")
        .filter(|id| !id.is_empty())
        .map_or(Some(0), |id| id.to_str().ok()?.parse().ok());
    let after = after.ok_or_else(|| {
        Problem::bad_request("Last-Event-ID must be the `id` of an event, which is a number")
    })?;
    let tenant = caller.tenant.clone();
    let (row, permit) = (tenant.row(&id).await?, tenant.limiter.admit_stream()?);
    let (client, mut events) = mpsc::channel(8);
    let reader = {
        let _permit = tenant.limiter.readers.acquire().await;
        tenant.runtime.history().reader(&row, after).await?
    };
    let mut stream = EventStream {
        seq: reader.last_seq(),
        reader,
        caller,
        row,
        query,
        after,
        client: client.clone(),
    };
    let stopping = tenant.node.stopping.clone();
    tenant.runtime.spawn(async move {
        tokio::select! {
            () = client.closed() => {}
            () = stopping.cancelled() => {}
            // After a failure the client connects again, and is told of it then if it lasts.
            _ = stream.follow() => {}
        }
        drop(permit);
    });
    let events = futures::stream::poll_fn(move |cx| {
        events
            .poll_recv(cx)
            .map(|event| event.map(Ok::<_, Infallible>))
    });
    Ok(Sse::new(events)
        .keep_alive(KeepAlive::default())
        .into_response())
}

impl EventStream {
    async fn follow(&mut self) -> Result<(), Problem> {
        let tenant = self.caller.tenant.clone();
        let (node, mut checked, mut sent_status) = (&tenant.node, Instant::now(), None);
        loop {
            if checked.elapsed() > RECHECK {
                if node.store.token(&self.caller.token.hash).await?.is_none()
                    || tenant.runtime.runs().by_key(self.row.key).await?.is_none()
                {
                    return Ok(());
                }
                checked = Instant::now();
            }
            let (moved, mut batch) = (node.activity.moved(&tenant.name, &self.row.id), Vec::new());
            let has_more = {
                let _permit = tenant.limiter.readers.acquire().await;
                (self.reader)
                    .advance(|_, activity| batch.extend(RunUpdate::of(activity)))
                    .await?
            };
            if has_more {
                for update in batch {
                    self.send(update).await;
                }
                continue;
            }
            let status = self.reader.status();
            if sent_status.replace(status) != Some(status) {
                self.send(RunUpdate::Status { status }).await;
            }
            if status.is_finished() || status == Status::Stuck || self.query.follow == Some(false) {
                return Ok(());
            }
            tokio::time::sleep(PAUSE).await;
            _ = tokio::time::timeout(POLL, moved).await;
        }
    }

    async fn send(&mut self, update: RunUpdate) {
        let event = match &update {
            RunUpdate::Step(event) => {
                self.seq = event.seq();
                (self.seq > self.after).then(|| Event::default().id(self.seq.to_string()))
            }
            _ if self.query.all != Some(true) => None,
            RunUpdate::Status { .. } => Some(Event::default()),
            _ => (self.seq >= self.after).then(Event::default),
        };
        if let Some(Ok(event)) = event.map(|event| event.json_data(&update)) {
            _ = self.client.send(event).await;
        }
    }
}
