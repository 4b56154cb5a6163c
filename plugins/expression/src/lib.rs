//! Evaluates expressions and templates with MiniJinja. The sandbox embeds this as a component.

mod environment;
mod json;
mod missing;
mod rewrite;

use std::collections::BTreeMap;

use minijinja::machinery::{self, CodeGenerator};
use minijinja::{AutoEscape, Error, ErrorKind, Value};

use crate::environment::ENVIRONMENT;

mod bindings {
    #![allow(unsafe_code, reason = "generated")]
    use super::Evaluator;
    wit_bindgen::generate!();
    export!(Evaluator);
}

struct Evaluator;

impl bindings::Guest for Evaluator {
    fn evaluate(sources: Vec<String>, scope: String) -> Result<Vec<String>, (u32, String)> {
        let scope = parse_scope(scope).map_err(|message| (0, message))?;
        let evaluate = |source: &str| {
            let mut code = CodeGenerator::new("", source);
            code.compile_expr(&machinery::parse_expr(source).map_err(Problem::from)?);
            run(code, &scope, AutoEscape::None, |value, _| {
                json::write(&value)
            })
        };
        let values = sources.iter().zip(0..);
        values
            .map(|(source, at)| evaluate(source).map_err(|problem| (at, problem.message)))
            .collect()
    }

    fn render(template: String, scope: String, escape_html: bool) -> Result<String, String> {
        let scope = parse_scope(scope)?;
        let render = || {
            let mut code = CodeGenerator::new("", &template);
            code.compile_stmt(&machinery::parse(
                &template,
                "",
                ENVIRONMENT.syntax().clone(),
            )?);
            let escape = if escape_html {
                AutoEscape::Html
            } else {
                AutoEscape::None
            };
            run(code, &scope, escape, |_, text| Ok(text))
        };
        render().map_err(|Problem { message, line }| match line {
            Some(line) => format!("line {line} of the template: {message}"),
            None => message,
        })
    }
}

fn parse_scope(scope: String) -> Result<Value, String> {
    let mut reader = serde_json::Deserializer::from_str(&scope);
    // A map's `item` may be deeper than serde_json allows. The engine bounds it.
    reader.disable_recursion_limit();
    let value = reader.into_iter().next().transpose();
    let value = value.map_err(|error| format!("the scope is not JSON: {error}"))?;
    value.ok_or_else(|| "the scope is empty".into())
}

/// Runs compiled code, and gives `finish` the value and the text that it left.
fn run(
    code: CodeGenerator<'_>,
    scope: &Value,
    escape: AutoEscape,
    finish: impl FnOnce(Value, String) -> Result<String, Error>,
) -> Result<String, Problem> {
    let (mut code, _) = code.finish();
    rewrite::rewrite(&mut code);
    let mut text = String::new();
    let value = machinery::eval(
        &ENVIRONMENT,
        &code,
        scope.clone(),
        &BTreeMap::new(),
        &mut machinery::make_string_output(&mut text),
        escape,
    )
    .map(|(value, _)| value.unwrap_or_default());
    let result = value.and_then(|value| finish(value, text));
    // It comes first: whatever else went wrong most likely followed from it.
    match missing::take_unexcused() {
        Some(missing) => Err(missing.explain(&code, scope)),
        None => Ok(result?),
    }
}

/// Why there is no value.
struct Problem {
    message: String,
    line: Option<usize>,
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let message = match (error.kind(), error.detail()) {
            (ErrorKind::SyntaxError, Some(detail)) => format!("syntax error: {detail}"),
            (ErrorKind::UndefinedError, None) => {
                "a value is undefined; give it a fallback with `| default(…)`".to_owned()
            }
            (_, Some(detail)) => detail.to_owned(),
            (kind, None) => kind.to_string(),
        };
        Self {
            message,
            line: error.line(),
        }
    }
}
