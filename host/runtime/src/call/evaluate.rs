//! Expressions and templates, in the sandbox.

use backstitch_core::expression::{Address, Template};
use backstitch_core::{Failure, Json, Name, code};
use backstitch_machine::{Arguments, Evaluation, Redactor, Resolution, check_is_map};
use backstitch_sandbox::{Access, Evaluator};

use super::RunContext;
use super::marks::Marks;
use crate::environment::Environment;
use crate::ports::{Permit, Resource};
use crate::{Error, Limits};

/// The evaluator's limits are at least the defaults, so that a low limit cannot block a rollback.
/// The machine checks the values against the run's own limits.
async fn evaluator(env: &Environment, limits: Limits) -> Result<(Evaluator, Permit), Error> {
    let permit = Permit::acquire(&env.ports.scheduler, Resource::Evaluator, false).await;
    let evaluator = env
        .sandbox
        .resources()?
        .evaluator(limits.at_least_default());
    Ok((evaluator, permit))
}

/// An expression must see a result as the step gave it. So marked secrets are restored in its
/// variables, and marked again in its values.
pub async fn evaluate(
    context: &RunContext,
    evaluation: &Evaluation,
    variables: &Json,
    redactor: &Redactor,
) -> Result<Result<Vec<Json>, String>, Error> {
    if !redactor.marks().is_some_and(|marks| marks.is_in(variables)) {
        return evaluate_unmarked(context, evaluation, variables).await;
    }
    let marks = Marks::new(
        &context.header.setup.seed,
        context.bound_plugins().await?.operator.masker(),
    );
    let values = match marks.restore(variables) {
        Ok(variables) => evaluate_unmarked(context, evaluation, &variables).await?,
        Err(failure) => Err(failure.message.to_string()),
    };
    let mark = |value: Json| marks.mark_computed(&value, variables).unwrap_or(value);
    Ok(values
        .map(|values| values.into_iter().map(mark).collect())
        .map_err(|why| marks.masker.mask(&why).into()))
}

async fn evaluate_unmarked(
    context: &RunContext,
    evaluation: &Evaluation,
    variables: &Json,
) -> Result<Result<Vec<Json>, String>, Error> {
    let (env, limits) = (&context.env, context.header.limits);
    match evaluation {
        Evaluation::Expressions(sources) => expressions(env, limits, sources, variables).await,
        Evaluation::Template(text, escape_html) => {
            template(context, text, variables, *escape_html).await
        }
    }
}

async fn expressions(
    env: &Environment,
    limits: Limits,
    sources: &[Name],
    variables: &Json,
) -> Result<Result<Vec<Json>, String>, Error> {
    let (evaluator, _permit) = evaluator(env, limits).await?;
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

async fn template(
    context: &RunContext,
    text: &str,
    variables: &Json,
    escape_html: bool,
) -> Result<Result<Vec<Json>, String>, Error> {
    let (evaluator, _permit) = evaluator(&context.env, context.header.limits).await?;
    let rendered = evaluator
        .render(text, &variables.to_json(), escape_html)
        .await;
    Ok(rendered
        .map(|text| vec![text.into()])
        .map_err(|error| error.message))
}

/// A call's `with` and `options`, with the secrets that they mention. They never leave this call.
pub async fn unseal(
    context: &RunContext,
    access: &Access,
    marks: &Marks,
    arguments: &Arguments,
) -> Result<Result<[Json; 2], Failure>, Error> {
    let Some(sealed) = &arguments.sealed else {
        let unmarked = || {
            Ok([
                marks.restore(&arguments.args)?,
                marks.restore(&arguments.options)?,
            ])
        };
        return Ok(unmarked());
    };
    let mut variables = match marks.restore(&sealed.variables) {
        Ok(variables) => variables,
        Err(failure) => return Ok(Err(failure)),
    };
    if let Some(own) = &sealed.args {
        // These are the arguments that the step's own plugin got, so they may use any of the run's secrets.
        match Box::pin(unseal(
            context,
            &context.bound_plugins().await?.operator,
            marks,
            own,
        ))
        .await?
        {
            Ok([args, _]) => variables = variables.with([("args", args)]),
            Err(failure) => return Ok(Err(failure)),
        }
    }
    let secrets = access.secrets().map(|(name, value)| (name, value.into()));
    let variables = variables.with([("secrets", Json::object(secrets))]);

    let mut values = [Json::empty_map(), Json::Null];
    let templates = [
        (&sealed.with, &*sealed.addresses, &arguments.args),
        (&sealed.options, &[], &arguments.options),
    ];
    for (value, (template, addresses, masked)) in values.iter_mut().zip(templates) {
        let Some(template) = template else { continue };
        let resolved = resolve(
            &context.env,
            context.header.limits,
            template,
            addresses,
            &variables,
        )
        .await?;
        let text = (resolved.as_ref()).map_or_else(|it| it.message.to_string(), Json::to_json);
        for (_, secret) in access
            .secrets()
            .filter(|(name, _)| mentions_secret(template, name))
        {
            marks.masker.give_within(secret, &text, &masked.to_json());
        }
        match resolved {
            Ok(resolved) => *value = resolved,
            Err(failure) => {
                return Ok(Err(Failure::new(&failure.code, &*marks.masker.mask(&text))));
            }
        }
    }
    let with_added = |()| {
        let added = marks.restore(&Json::object(sealed.added.clone()))?;
        Ok([values[0].under(&added), values[1].clone()])
    };
    Ok(check_is_map(&values[0]).and_then(with_added))
}

fn mentions_secret(template: &Template, name: &str) -> bool {
    let mut references = template.expressions().iter().flat_map(|it| &it.references);
    references.any(|it| &*it.root == "secrets" && it.first_key().is_none_or(|key| **key == *name))
}

pub async fn resolve(
    env: &Environment,
    limits: Limits,
    template: &Template,
    addresses: &[Address],
    variables: &Json,
) -> Result<Result<Json, Failure>, Error> {
    let resolution = match Resolution::begin(template, variables, |_| false) {
        Ok(resolution) => resolution,
        Err(failure) => return Ok(Err(failure)),
    };
    let answers = match resolution.question(variables) {
        Some((sources, read)) => expressions(env, limits, &sources, &read).await?,
        None => Ok(Vec::new()),
    };
    let limit = limits.at_least_default().0.max_value;
    Ok(answers
        .map_err(|why| Failure::new(code::EXPRESSION, why))
        .and_then(|answers| resolution.finish(answers, addresses, limit)))
}
