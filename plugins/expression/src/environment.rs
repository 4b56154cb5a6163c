//! MiniJinja's built-ins, adjusted so that values behave as JSON and nothing undefined slips by.

use std::sync::LazyLock;

use minijinja::syntax::SyntaxConfig;
use minijinja::value::{Rest, ValueOrKwargs};
use minijinja::{Environment, Error, State, UndefinedBehavior, Value, filters};

use crate::{json, missing, rewrite};

pub static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut env = Environment::new();
    let syntax = SyntaxConfig::builder().keep_trailing_newline(true).build();
    env.set_syntax(syntax.expect("the delimiters are the defaults"));
    env.set_undefined_behavior(UndefinedBehavior::Strict);
    env.set_unknown_method_callback(minijinja_contrib::pycompat::unknown_method_callback);
    env.set_formatter(|out, state, value| {
        minijinja::escape_formatter(out, state, &json::text(value)?)
    });
    env.set_debug(false);
    env.add_global("null", ());
    // It prints the whole scope, which may hold secrets.
    env.remove_global("debug");

    env.add_filter(rewrite::NAME, missing::name);
    env.add_filter(rewrite::PART, missing::part);
    env.add_filter(rewrite::FILTERED, missing::filtered);
    env.add_filter("default", default);
    env.add_filter("d", default);
    env.add_test("defined", |value: &Value| !missing::excuse(value));
    env.add_test("undefined", missing::excuse);

    env.add_filter("string", json::text);
    env.add_filter("join", join);
    env.add_filter("fromjson", json::read);
    env
});

fn default(state: &State, value: &Value, args: Rest<Value>) -> Result<Value, Error> {
    let value = if missing::excuse(value) {
        &Value::UNDEFINED
    } else {
        value
    };
    // A fallback that is not used may be undefined. One that is used is reported again.
    if let Some(fallback) = args.first() {
        missing::excuse(fallback);
    }
    filters::default(state, value, args).inspect(missing::accuse)
}

fn join(state: &mut State, items: &Value, args: Rest<ValueOrKwargs>) -> Result<Value, Error> {
    let mut args: Vec<_> = [items.clone()]
        .into_iter()
        .chain(args.0.into_iter().map(Value::from))
        .collect();
    // With an `attribute`, the items are maps that are yet to be read.
    if args.len() <= 2 && !args.iter().any(Value::is_kwargs) {
        args[0] = items
            .try_iter()?
            .map(|item| json::text(&item))
            .collect::<Result<_, _>>()?;
    }
    Value::from_function(filters::join).call(state, &args)
}
