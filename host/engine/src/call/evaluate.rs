//! Expressions and templates, in the sandbox.

use backstitch_core::expression::Template;
use backstitch_core::run::{Arguments, Resolution, check_is_map};
use backstitch_core::{Failure, Json, Name, code};
use backstitch_sandbox::{Access, Evaluator};
use futures::future::OptionFuture;

use super::marks::Marks;
use crate::drive::Context;
use crate::hosting::{Account, Slot};
use crate::{Engine, Error, Limits};

/// The run checks what comes out against its own limits, which must not block a rollback.
async fn evaluator(engine: &Engine, limits: Limits) -> Result<(Evaluator, Option<Slot>), Error> {
    let limits = limits.at_least_default();
    let slot = OptionFuture::from(engine.account().map(Account::evaluation_slot)).await;
    Ok((engine.equipment()?.evaluator(limits), slot))
}

pub async fn expressions(
    engine: &Engine,
    limits: Limits,
    sources: &[Name],
    variables: &Json,
) -> Result<Result<Vec<Json>, String>, Error> {
    let (evaluator, _slot) = evaluator(engine, limits).await?;
    let sources: Vec<&str> = sources.iter().map(|source| &**source).collect();
    let quote =
        |index: usize, why: &str| format!("in `{:.200}`: {why}", sources.get(index).unwrap_or(&""));
    Ok(
        match evaluator.evaluate_all(&sources, &variables.to_json()).await {
            Ok(texts) => texts
                .iter()
                .enumerate()
                .map(|(index, text)| Json::parse(text).map_err(|why| quote(index, &why)))
                .collect(),
            Err(error) => Err(quote(error.index, &error.message)),
        },
    )
}

pub async fn template(
    context: &Context,
    text: &str,
    variables: &Json,
    escape_html: bool,
) -> Result<Result<Vec<Json>, String>, Error> {
    let (evaluator, _slot) = evaluator(&context.engine, context.header.limits).await?;
    let rendered = evaluator
        .render(text, &variables.to_json(), escape_html)
        .await;
    Ok(rendered
        .map(|text| vec![text.into()])
        .map_err(|error| error.message))
}

/// `value` with the secrets that its marks stand for. The step's plugin had these, and the workflow
/// hands them on, so any secret of the run is put in.
pub async fn unmark(context: &Context, value: &Json) -> Result<Result<Json, Failure>, Error> {
    let masker = context.powers().await?.operator.masker();
    Ok(Marks::new(&context.header.setup.seed, masker).take_out(value))
}

/// A call's `with` and `options`, with the secrets in. They never leave this call.
pub async fn unseal(
    context: &Context,
    access: &Access,
    arguments: &Arguments,
) -> Result<Result<[Json; 2], Failure>, Error> {
    let Some(sealed) = &arguments.sealed else {
        return Ok(Ok([arguments.args.clone(), arguments.options.clone()]));
    };
    let mut variables = match unmark(context, &sealed.variables).await? {
        Ok(variables) => variables,
        Err(failure) => return Ok(Err(failure)),
    };
    if let Some(own) = &sealed.args {
        // The step's plugin had these, and the workflow hands them on.
        match Box::pin(unseal(context, &context.powers().await?.operator, own)).await? {
            Ok([args, _]) => variables = variables.with([("args", args)]),
            Err(failure) => return Ok(Err(failure)),
        }
    }
    let secrets = access
        .grants()
        .secrets
        .iter()
        .filter_map(|name| Some((name.as_str(), access.secret(name).ok()?.into())));
    let variables = variables.with([("secrets", Json::object(secrets))]);

    let mut values = [Json::empty_map(), Json::Null];
    for (value, template) in values.iter_mut().zip([&sealed.with, &sealed.options]) {
        let Some(template) = template else { continue };
        match resolve(&context.engine, context.header.limits, template, &variables).await? {
            Ok(resolved) => *value = resolved,
            Err(failure) => {
                let masker = context.powers().await?.operator.masker();
                let message = masker.mask(&failure.message);
                return Ok(Err(Failure::new(&failure.code, &*message)));
            }
        }
    }
    Ok(
        check_is_map(&values[0])
            .map(|()| [values[0].with(sealed.added.clone()), values[1].clone()]),
    )
}

pub async fn resolve(
    engine: &Engine,
    limits: Limits,
    template: &Template,
    variables: &Json,
) -> Result<Result<Json, Failure>, Error> {
    let resolution = match Resolution::begin(template, variables, |_| false) {
        Ok(resolution) => resolution,
        Err(failure) => return Ok(Err(failure)),
    };
    let answers = match resolution.question(variables) {
        Some((sources, read)) => expressions(engine, limits, &sources, &read).await?,
        None => Ok(Vec::new()),
    };
    let limit = limits.at_least_default().0.max_value;
    Ok(answers
        .map_err(|why| Failure::new(code::EXPRESSION, why))
        .and_then(|answers| resolution.finish(answers, limit)))
}
