//! `switch`, `recurse` and `group`.

use backstitch_core::Json;
use backstitch_core::plan::{Group, Recurse, Switch, Test, Uses};
use serde::{Deserialize, Serialize};

use super::body::run_body;
use super::env::StepEnv;
use super::plugin::PluginCall;
use crate::protocol::Arguments;
use crate::state::{Frame, Stopped};

#[derive(Serialize, Deserialize)]
struct Switching {
    /// What `on` gave.
    value: Json,
    /// The case being tested or run. Past the last one is the default.
    case: usize,
    has_matched: bool,
}

impl Frame for Switching {
    const KIND: &'static str = "switch";
}

pub async fn switch(env: &StepEnv, switch: &Switch) -> Result<Json, Stopped> {
    let mut progress = env.shared.track(match env.shared.saved() {
        Some(saved) => saved,
        None => Switching {
            value: match &switch.on {
                Some(on) => env.resolve(on).await?,
                None => Json::Null,
            },
            case: 0,
            has_matched: false,
        },
    });
    let tester = env.clone().bind("value", progress.value.clone());
    while let Some(case) = switch.cases.get(progress.case) {
        progress.has_matched = match &case.test {
            _ if progress.has_matched => true,
            Test::Equals(expected) => tester.resolve(expected).await?.equals(&progress.value),
            Test::When(condition) => tester.resolve(condition).await?.is_truthy(),
        };
        if progress.has_matched {
            return run_body(env.clone(), &case.body).await;
        }
        progress.case += 1;
    }
    match &switch.default {
        Some(body) => run_body(env.clone(), body).await,
        None => Ok(Json::Null),
    }
}

#[derive(Serialize, Deserialize)]
struct Looping {
    turn: u64,
    args: Json,
    stage: TurnStage,
}

#[derive(Serialize, Deserialize)]
enum TurnStage {
    Yield,
    Halt,
    Body,
    /// With the body's result.
    Until(Json),
}

impl Frame for Looping {
    const KIND: &'static str = "recurse";
}

pub async fn recurse(env: &StepEnv, recurse: &Recurse, args: Json) -> Result<Json, Stopped> {
    let mut progress = env.shared.progress(|| Looping {
        turn: 0,
        args,
        stage: TurnStage::Yield,
    });
    while progress.turn < recurse.max_iterations.unwrap_or(u64::MAX) {
        let Looping { turn, args, stage } = &mut *progress;
        *stage = match stage {
            // A body with no steps passes no gate, so these two let a cancel or a halt reach it.
            TurnStage::Yield => {
                env.shared.yield_now().await;
                TurnStage::Halt
            }
            TurnStage::Halt => {
                env.shared.wait_out_halt(env.zone).await?;
                TurnStage::Body
            }
            TurnStage::Body => {
                let inner = env.of_turn(*turn).bind("args", args.clone());
                let result = run_body(inner, &recurse.body).await?;
                env.check_value("the result of an iteration", &result)
                    .map_err(|failure| env.fail(failure))?;
                (env.shared).with(|state| state.finish_turn(&env.site.path, *turn));
                TurnStage::Until(result)
            }
            TurnStage::Until(result) => {
                if let Some(until) = &recurse.until {
                    let inner = env.clone().bind("args", args.clone());
                    let inner = inner.bind("result", result.clone());
                    if inner.resolve(until).await?.is_truthy() {
                        return Ok(result.clone());
                    }
                }
                (*turn, *args) = (*turn + 1, result.clone());
                TurnStage::Yield
            }
        };
    }
    Ok(progress.args.clone())
}

/// Each has what the stage before it gave.
#[derive(Clone, Serialize, Deserialize)]
enum GroupStage {
    Before(Json),
    Body(Json),
    After(Json),
}

impl Frame for GroupStage {
    const KIND: &'static str = "group";
}

pub async fn group(env: &StepEnv, group: &Group, args: Json) -> Result<Json, Stopped> {
    let mut stage = env.shared.progress(|| GroupStage::Before(args));
    loop {
        *stage = match stage.clone() {
            GroupStage::Before(args) => GroupStage::Body(match &group.before {
                Some(before) => call_part(env, "(before)", before, args).await?,
                None => args,
            }),
            GroupStage::Body(args) => {
                GroupStage::After(run_body(env.clone().bind("args", args), &group.body).await?)
            }
            GroupStage::After(result) => {
                let Some(after) = &group.after else {
                    return Ok(result);
                };
                return call_part(env, "(after)", after, Json::object([("result", result)])).await;
            }
        };
    }
}

async fn call_part(group: &StepEnv, part: &str, uses: &Uses, args: Json) -> Result<Json, Stopped> {
    let (env, _progress) = group.of_part(part);
    env.check_value("what it is given", &args)
        .map_err(|failure| env.fail_before_start(failure))?;
    let arguments = Arguments::plain(args);
    PluginCall::part(uses, None)
        .run_as_part(&env, &arguments)
        .await
}
