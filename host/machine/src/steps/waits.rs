//! `sleep` and `interrupt`: steps that wait, holding nothing.

use std::sync::Arc;
use std::time::Duration;

use super::Place;
use crate::state::Stopped;
use crate::{Change, Command, Reply, Tracer};
use backstitch_core::expression::Template;
use backstitch_core::plan::{Interrupt, Step, duration_of};
use backstitch_core::{Failure, Json, Name, code};

/// The store indexes correlation ids and lock keys.
const MAX_KEY_BYTES: usize = 1024;

pub async fn sleep(place: &Place, duration: &Template) -> Result<Json, Stopped> {
    let duration = duration_at(place, "sleep", &place.resolve(duration).await?)?;
    place.world.sleep(duration, Some(place.zone)).await?;
    Ok(Json::Null)
}

pub async fn interrupt(
    place: &Place,
    step: &Arc<Step>,
    interrupt: &Interrupt,
) -> Result<Json, Stopped> {
    let settings = place.resolve(&interrupt.settings).await?;
    let setting = |key| settings.get(key).filter(|value| !value.is_null());
    let timeout = setting("timeout")
        .map(|value| duration_at(place, "timeout", value))
        .transpose()?;
    let id = setting("correlation_id")
        .map(|value| key_at(place, "correlation_id", value))
        .transpose()?;
    if let Some((id, value)) = &id {
        listen(place, id, value).await?;
    }
    let payload = place
        .world
        .wait_for_payload(
            place.zone,
            &place.site.path,
            step.clone(),
            id.clone(),
            timeout,
        )
        .await;
    if let Some((id, _)) = id {
        place.world.with(|state| {
            state.interrupts.claimed.remove(&id);
            state.output.changes.push(Change::Unlisten(id));
        });
    }
    payload?
        .or_else(|| settings.get("default").cloned())
        .ok_or_else(|| {
            let waited = setting("timeout")
                .map(|it| it.shown().to_text())
                .unwrap_or_default();
            place.fail(Failure::new(
                code::TIMEOUT,
                format!("no payload arrived within the timeout of {waited}"),
            ))
        })
}

/// The store tells runs apart, so that a claim can be repeated after a crash. Steps are told apart here.
async fn listen(place: &Place, id: &Name, value: &Json) -> Result<(), Stopped> {
    let world = &place.world;
    if world.with(|state| state.interrupts.claimed.insert(id.clone())) {
        if matches!(
            world.ask(Command::Listen(id.clone())).await,
            Reply::Listening(true)
        ) {
            return Ok(());
        }
        world.with(|state| state.interrupts.claimed.remove(id));
    }
    let message = format!(
        "another interrupt is already waiting on the correlation id `{}`; make the id unique",
        value.shown().to_text()
    );
    Err(place.fail(Failure::new(code::CORRELATION_IN_USE, message)))
}

fn duration_at(place: &Place, key: &str, value: &Json) -> Result<Duration, Stopped> {
    duration_of(value).map_err(|why| {
        let failure = Failure::new(code::INVALID_ARGUMENTS, format!("`{key}`: {why}"));
        place.fail(Tracer::of_computing(value).failure(failure))
    })
}

/// A correlation id or a lock's key as text, and as a value with its tags.
pub fn key_at(place: &Place, key: &str, value: &Json) -> Result<(Name, Json), Stopped> {
    let value = &place.without_marks(value);
    let text =
        matches!(value.untagged(), Json::String(_) | Json::Number(_)).then(|| value.to_text());
    text.filter(|text| (1..=MAX_KEY_BYTES).contains(&text.len()) && !text.contains('\0')).map(|text| (text.into(), value.clone())).ok_or_else(|| {
        let message = format!("`{key}` must be a number, or text of 1 to {MAX_KEY_BYTES} bytes with no NUL; it is {}", value.kind());
        place.fail(Failure::new(code::INVALID_ARGUMENTS, message))
    })
}
