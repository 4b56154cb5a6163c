//! Evaluates expressions and templates with MiniJinja. The sandbox embeds this as a component.

mod address;
mod arithmetic;
mod compare;
mod decimal;
mod environment;
mod format;
mod json;
mod missing;
mod number;
mod rewrite;
mod sorting;
mod text;
mod unfold;
mod values;

use std::collections::BTreeMap;

use minijinja::machinery::{self, CodeGenerator};
use minijinja::{AutoEscape, Error, ErrorKind, Value};

use crate::environment::ENVIRONMENT;
use crate::unfold::Unfolder;

mod bindings {
    #![allow(unsafe_code, reason = "generated")]
    use super::Evaluator;
    wit_bindgen::generate!();
    export!(Evaluator);
}

struct Evaluator;

impl bindings::Guest for Evaluator {
    fn evaluate(sources: Vec<String>, scope: String) -> Result<Vec<String>, (u32, String)> {
        let scope = json::scope(scope).map_err(|message| (0, message))?;
        let evaluate = |source: &str| {
            let mut code = CodeGenerator::new("", source);
            let tree = machinery::parse_expr(source).map_err(EvalError::from)?;
            code.compile_expr(&Unfolder(source).expression(&tree));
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
        let scope = json::scope(scope)?;
        let render = || {
            let mut code = CodeGenerator::new("", &template);
            let tree = machinery::parse(&template, "", ENVIRONMENT.syntax().clone())?;
            code.compile_stmt(&Unfolder(&template).statement(&tree));
            let escape = if escape_html {
                AutoEscape::Html
            } else {
                AutoEscape::None
            };
            run(code, &scope, escape, |_, text| Ok(text))
        };
        render().map_err(|EvalError { message, line }| match line {
            Some(line) => format!("line {line} of the template: {message}"),
            None => message,
        })
    }
}

/// Runs compiled code, and gives `finish` the value and the text that it left.
fn run(
    code: CodeGenerator<'_>,
    scope: &Value,
    escape: AutoEscape,
    finish: impl FnOnce(Value, String) -> Result<String, Error>,
) -> Result<String, EvalError> {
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
    match missing::take_first_error() {
        Some(missing) => Err(missing.explain(&code, scope)),
        None => Ok(result?),
    }
}

/// Why there is no value.
struct EvalError {
    message: String,
    line: Option<usize>,
}

impl From<Error> for EvalError {
    fn from(error: Error) -> Self {
        let message = match (error.kind(), error.detail()) {
            (ErrorKind::SyntaxError, Some(detail)) => format!("syntax error: {detail}"),
            (ErrorKind::UndefinedError, None) => {
                "a value is undefined; give it a fallback with `| default(…)`".to_owned()
            }
            (_, Some(detail)) if detail.starts_with("unable to calculate") => format!(
                "{detail}: it divides by zero, or the integer would be past 128 bits, where \
                 `| float` rounds it"
            ),
            (_, Some(detail)) => detail.to_owned(),
            (kind, None) => kind.to_string(),
        };
        Self {
            message,
            line: error.line(),
        }
    }
}
