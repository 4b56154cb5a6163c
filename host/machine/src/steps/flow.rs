//! `switch`, `recurse` and `group`.

use super::Place;
use super::body::run_body;
use super::perform::Performance;
use crate::Arguments;
use crate::state::Stopped;
use backstitch_core::Json;
use backstitch_core::plan::{Group, Recurse, Switch, Test, Uses};

pub async fn switch(place: &Place, switch: &Switch) -> Result<Json, Stopped> {
    let value = match &switch.on {
        Some(on) => place.resolve(on).await?,
        None => Json::Null,
    };
    let tester = place.clone().bind("value", value.clone());
    for case in &switch.cases {
        let matches = match &case.test {
            Test::Equals(expected) => tester.resolve(expected).await?.equals(&value),
            Test::When(condition) => tester.resolve(condition).await?.is_truthy(),
        };
        if matches {
            return run_body(place.clone(), &case.body).await;
        }
    }
    match &switch.default {
        Some(body) => run_body(place.clone(), body).await,
        None => Ok(Json::Null),
    }
}

pub async fn recurse(place: &Place, recurse: &Recurse, mut args: Json) -> Result<Json, Stopped> {
    for turn in 0..recurse.max_iterations.unwrap_or(u64::MAX) {
        // A body with no steps has no gate of its own.
        place.world.take_turns().await;
        place.world.wait_out_halt(place.zone).await?;
        let result = run_body(
            place.of_turn(turn).bind("args", args.clone()),
            &recurse.body,
        )
        .await?;
        place
            .check_value("the result of an iteration", &result)
            .map_err(|failure| place.fail(failure))?;
        if let Some(until) = &recurse.until
            && place
                .clone()
                .bind("args", args)
                .bind("result", result.clone())
                .resolve(until)
                .await?
                .is_truthy()
        {
            return Ok(result);
        }
        args = result;
    }
    Ok(args)
}

pub async fn group(place: &Place, group: &Group, mut args: Json) -> Result<Json, Stopped> {
    if let Some(before) = &group.before {
        args = call_part(place, "(before)", before, args).await?;
    }
    let result = run_body(place.clone().bind("args", args), &group.body).await?;
    match &group.after {
        Some(after) => call_part(place, "(after)", after, Json::object([("result", result)])).await,
        None => Ok(result),
    }
}

async fn call_part(place: &Place, part: &str, uses: &Uses, args: Json) -> Result<Json, Stopped> {
    let place = place.of_part(part);
    place
        .check_value("what it is given", &args)
        .map_err(|failure| place.refuse(failure))?;
    Performance::new(&place, uses, None, Arguments::plain(args))
        .run_as_part()
        .await
}
