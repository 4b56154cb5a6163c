//! `sleep` and `interrupt`: steps that wait, holding no slot.

use std::sync::Arc;
use std::time::Duration;

use backstitch_core::expression::Template;
use backstitch_core::plan::{Interrupt, Step, duration_of};
use backstitch_core::{Failure, Json, Name, code};
use serde::{Deserialize, Serialize};

use super::env::StepEnv;
use crate::protocol::{Change, Command, Reply};
use crate::state::{Frame, Stopped};
use crate::tags::Tracer;

/// The store indexes correlation ids and lock keys, and an index entry must be small.
const MAX_KEY_BYTES: usize = 1024;

#[derive(Serialize, Deserialize)]
struct Sleep(Duration);

impl Frame for Sleep {
    const KIND: &'static str = "sleep";
}

pub async fn sleep(env: &StepEnv, duration: &Template) -> Result<Json, Stopped> {
    let sleep = env.shared.track(match env.shared.saved() {
        Some(sleep) => sleep,
        None => Sleep(duration_at(env, "sleep", &env.resolve(duration).await?)?),
    });
    env.shared.sleep(sleep.0, Some(env.zone)).await?;
    Ok(Json::Null)
}

#[derive(Serialize, Deserialize)]
struct Interrupted {
    settings: Json,
    /// Whether the store has given the run its correlation id.
    is_listening: bool,
}

impl Frame for Interrupted {
    const KIND: &'static str = "interrupt";
}

pub async fn interrupt(
    env: &StepEnv,
    step: &Arc<Step>,
    interrupt: &Interrupt,
) -> Result<Json, Stopped> {
    let mut progress = env.shared.track(match env.shared.saved() {
        Some(saved) => saved,
        None => Interrupted {
            settings: env.resolve(&interrupt.settings).await?,
            is_listening: false,
        },
    });
    let settings = progress.settings.clone();
    let setting = |key| settings.get(key).filter(|value| !value.is_null());
    let timeout = setting("timeout")
        .map(|value| duration_at(env, "timeout", value))
        .transpose()?;
    let id = setting("correlation_id")
        .map(|value| key_at(env, "correlation_id", value))
        .transpose()?;
    if let Some((id, value)) = id.as_ref().filter(|_| !progress.is_listening) {
        listen(env, id, value).await?;
        progress.is_listening = true;
    }
    let payload = env
        .shared
        .wait_for_payload(env.zone, &env.site.path, step.clone(), id.clone(), timeout)
        .await;
    if let Some((id, _)) = id {
        env.shared.with(|state| {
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
            env.fail(Failure::new(
                code::TIMEOUT,
                format!("no payload arrived within the timeout of {waited}"),
            ))
        })
}

/// Claims a correlation id. The store lets a run claim its own id again, as it must after a crash,
/// so a clash between two steps of one run is caught here.
async fn listen(env: &StepEnv, id: &Name, value: &Json) -> Result<(), Stopped> {
    let shared = &env.shared;
    if shared.is_restoring() || shared.with(|state| state.interrupts.claimed.insert(id.clone())) {
        if matches!(
            shared.ask(Command::Listen(id.clone())).await,
            Reply::Listening(true)
        ) {
            return Ok(());
        }
        shared.with(|state| state.interrupts.claimed.remove(id));
    }
    let message = format!(
        "another interrupt is already waiting on the correlation id `{}`; make the id unique",
        value.shown().to_text()
    );
    Err(env.fail(Failure::new(code::CORRELATION_IN_USE, message)))
}

fn duration_at(env: &StepEnv, key: &str, value: &Json) -> Result<Duration, Stopped> {
    duration_of(value).map_err(|why| {
        let failure = Failure::new(code::INVALID_ARGUMENTS, format!("`{key}`: {why}"));
        env.fail(Tracer::of_computing(value).failure(failure))
    })
}

/// A correlation id or a lock's key as text, and as a value with its tags.
pub fn key_at(env: &StepEnv, key: &str, value: &Json) -> Result<(Name, Json), Stopped> {
    let value = &env.without_marks(value);
    let text =
        matches!(value.untagged(), Json::String(_) | Json::Number(_)).then(|| value.to_text());
    match text.filter(|text| (1..=MAX_KEY_BYTES).contains(&text.len()) && !text.contains('\0')) {
        Some(text) => Ok((text.into(), value.clone())),
        None => {
            let message = format!(
                "`{key}` must be a number, or text of 1 to {MAX_KEY_BYTES} bytes with no NUL; it is {}",
                value.kind()
            );
            Err(env.fail(Failure::new(code::INVALID_ARGUMENTS, message)))
        }
    }
}
