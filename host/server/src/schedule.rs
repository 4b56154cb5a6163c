//! Starts the runs of deployed workflows that have a `schedule`.
//!
//! Every node does this, and none leads. A tick is first chosen, by moving the schedule's cursor,
//! which only one node can do. Its run is then owed until some node has started it, and since the id
//! follows from the tick, two that try make one run.

use std::collections::HashMap;
use std::time::Duration;

use axum::http::StatusCode;
use backstitch_core::plan::{Overlap, Schedule};
use backstitch_machine::Time;
use backstitch_runtime::Error;
use backstitch_store::{Cursor, Position};
use jiff::Timestamp;
use serde_json::Map;
use tokio::task::{AbortHandle, JoinSet};

use crate::node::NodeState;
use crate::wire::StartRun;
use crate::{Problem, Server, Tenant, now, timestamp};

/// How late a tick may start on an idle node.
const POLL: Duration = Duration::from_millis(250);

/// How long a node leaves a schedule that it could not move.
const RETRY: Duration = Duration::from_secs(2);

pub async fn repeat(server: Server) {
    // A task for each, so that one whose plugins must be compiled holds up no other.
    let (mut tasks, mut busy) = (JoinSet::new(), HashMap::<_, AbortHandle>::new());
    loop {
        while tasks.try_join_next().is_some() {}
        busy.retain(|_, task| !task.is_finished());
        // The sweep reports a store that is down.
        for cursor in server
            .node
            .store
            .due_schedules(now())
            .await
            .unwrap_or_default()
        {
            busy.entry((cursor.tenant.clone(), cursor.workflow.clone()))
                .or_insert_with(|| tasks.spawn(catch_up_or_log(server.clone(), cursor)));
        }
        tokio::time::sleep(POLL).await;
    }
}

async fn catch_up_or_log(server: Server, mut cursor: Cursor) {
    if let Err(error) = catch_up(&server, &mut cursor).await {
        let (tenant, workflow) = (&*cursor.tenant, &*cursor.workflow);
        tracing::warn!(tenant, workflow, %error, "a schedule is held up, and will be tried again");
        tokio::time::sleep(RETRY).await;
    }
}

/// Moves the cursor until nothing is due, or another node has moved it.
async fn catch_up(server: &Server, cursor: &mut Cursor) -> Result<(), Problem> {
    let tenant = server.tenant(&cursor.tenant).await?;
    let workflow = tenant.runtime.pins().workflow(&cursor.pin).await?;
    let Some(schedule) = &workflow.plan().schedule else {
        let ended = Position {
            next: None,
            is_owed: false,
            ..cursor.position
        };
        return advance(&server.node, cursor, ended).await.map(drop);
    };
    loop {
        let from = cursor.position;
        let has_moved = match from.last.filter(|_| from.is_owed) {
            Some(tick) => {
                start(&tenant, &cursor.workflow, schedule, tick).await?;
                advance(
                    &server.node,
                    cursor,
                    Position {
                        is_owed: false,
                        ..from
                    },
                )
                .await?
            }
            None => choose(&tenant, cursor, schedule).await?,
        };
        if !has_moved {
            return Ok(());
        }
    }
}

/// Says whether this node moved the cursor.
async fn advance(node: &NodeState, cursor: &mut Cursor, to: Position) -> Result<bool, Problem> {
    let has_moved = to != cursor.position && node.store.move_schedule(cursor, to).await?;
    if has_moved {
        cursor.position = to;
    }
    Ok(has_moved)
}

/// Decides the next tick, if it has come. Says whether this node moved the cursor.
async fn choose(
    tenant: &Tenant,
    cursor: &mut Cursor,
    schedule: &Schedule,
) -> Result<bool, Problem> {
    let (from, timetable, now) = (cursor.position, &schedule.timetable, timestamp(now()));
    let Some(next) = from.next else {
        return Ok(false);
    };
    let after = |time| timetable.next_after(time).map_err(Error::Invalid);
    let first = after(timestamp(next.saturating_sub(1)))?;
    let (mut to, mut tick) = (
        Position {
            next: Some(stored(first)),
            ..from
        },
        first,
    );
    if first <= now {
        let is_blocked =
            schedule.overlap != Overlap::Allow && is_unfinished(tenant, cursor).await?;
        if is_blocked && schedule.overlap == Overlap::Queue {
            return Ok(false);
        }
        tick = timetable
            .tick_to_start(first, now)
            .map_err(Error::Invalid)?;
        to = Position {
            next: Some(stored(after(tick)?)),
            last: if is_blocked {
                from.last
            } else {
                Some(stored(tick))
            },
            is_owed: !is_blocked,
        };
    }
    if !advance(&tenant.node, cursor, to).await? {
        return Ok(false);
    }
    let (tenant, workflow) = (&*cursor.tenant, &*cursor.workflow);
    if tick != first {
        tracing::warn!(tenant, workflow, from = %first, before = %tick, "missed ticks");
    }
    if first <= now && !to.is_owed {
        tracing::info!(tenant, workflow, %tick, "skipped a tick, since the last one's run is unfinished");
    }
    Ok(true)
}

async fn is_unfinished(tenant: &Tenant, cursor: &Cursor) -> Result<bool, Problem> {
    let Some(last) = cursor.position.last else {
        return Ok(false);
    };
    let run = tenant
        .runtime
        .runs()
        .by_id(&run_id(&cursor.workflow, last))
        .await?;
    Ok(run.is_some_and(|run| !run.status.is_finished()))
}

async fn start(
    tenant: &Tenant,
    workflow: &str,
    schedule: &Schedule,
    tick: Time,
) -> Result<(), Problem> {
    let request = StartRun {
        id: Some(run_id(workflow, tick)),
        inputs: schedule.inputs.to_exact_value().as_object().cloned(),
        context: Some(Map::from_iter([(
            "scheduled_at".into(),
            timestamp(tick).to_string().into(),
        )])),
        ..StartRun::default()
    };
    match tenant.start(workflow, request, None).await {
        // The run exists, with the inputs of an earlier version.
        Err(problem) if problem.status == StatusCode::CONFLICT => Ok(()),
        outcome => outcome.map(drop),
    }
}

fn run_id(workflow: &str, tick: Time) -> String {
    format!("{workflow}@{}", timestamp(tick))
}

fn stored(time: Timestamp) -> Time {
    time.as_microsecond().cast_unsigned()
}
