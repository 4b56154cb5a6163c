//! Stands in for the sandboxed evaluator.

use backstitch_core::{Json, Name};
use backstitch_machine::Evaluation;
use minijinja::value::ValueKind;
use minijinja::{Environment, Error, Value};

pub fn evaluate(evaluation: &Evaluation, variables: &Json) -> Result<Vec<Json>, Name> {
    let (environment, variables) = (Environment::new(), to_jinja(variables));
    let expression = |source: &Name| -> Result<Json, Error> {
        Ok(from_jinja(
            &environment
                .compile_expression(source)?
                .eval(variables.clone())?,
        ))
    };
    match evaluation {
        Evaluation::Expressions(sources) => sources.iter().map(expression).collect(),
        Evaluation::Template(text, _) => environment
            .render_str(text, variables.clone())
            .map(|text| vec![text.into()]),
    }
    .map_err(|error| error.to_string().into())
}

fn to_jinja(value: &Json) -> Value {
    match value {
        Json::Null => ().into(),
        Json::Bool(truth) => (*truth).into(),
        Json::Sensitive(it) => to_jinja(&it.value),
        Json::Number(number) => number.as_i64().unwrap().into(),
        Json::String(text) => (&**text).into(),
        Json::List(items) => items.iter().map(to_jinja).collect::<Vec<_>>().into(),
        Json::Map(entries) => entries
            .iter()
            .map(|(key, value)| (key.to_string(), to_jinja(value)))
            .collect::<std::collections::BTreeMap<_, _>>()
            .into(),
    }
}

fn from_jinja(value: &Value) -> Json {
    let items = || value.try_iter().unwrap();
    match value.kind() {
        ValueKind::Bool => value.is_true().into(),
        ValueKind::Number => Json::Number(value.as_i64().unwrap().into()),
        ValueKind::String => value.to_string().into(),
        ValueKind::Seq | ValueKind::Iterable => items().map(|item| from_jinja(&item)).collect(),
        ValueKind::Map => Json::object(
            items().map(|key| (key.to_string(), from_jinja(&value.get_item(&key).unwrap()))),
        ),
        _ => Json::Null,
    }
}
