//! MiniJinja's built-ins, adjusted so that values behave as JSON and nothing undefined slips by.

use std::sync::LazyLock;

use minijinja::syntax::SyntaxConfig;
use minijinja::value::Rest;
use minijinja::{Environment, Error, State, UndefinedBehavior, Value, filters, tests};

use crate::number::BigNumber;
use crate::{address, arithmetic, compare, format, json, missing, rewrite, sorting, text};

pub static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut env = Environment::new();
    let syntax = SyntaxConfig::builder().keep_trailing_newline(true).build();
    env.set_syntax(syntax.expect("the delimiters are the defaults"));
    env.set_undefined_behavior(UndefinedBehavior::Strict);
    env.set_unknown_method_callback(text::method);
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
    env.add_test("defined", |value: &Value| !missing::allow_undefined(value));
    env.add_test("undefined", missing::allow_undefined);

    env.add_filter("fromjson", json::fromjson);
    env.add_filter("tojson", json::tojson);
    env.add_filter("segment", address::segment);
    env.add_filter("filename", address::filename);
    add_text(&mut env);
    add_arithmetic(&mut env);
    add_comparisons(&mut env);
    env
});

fn add_text(env: &mut Environment<'static>) {
    env.add_filter("string", json::text);
    env.add_filter("join", text::join);
    env.add_filter("urlencode", text::urlencode);
    env.add_filter("pprint", text::pprint);
    env.add_filter("format", format::filter);
    for (name, builtin) in [
        ("capitalize", Value::from_function(filters::capitalize)),
        ("e", Value::from_function(filters::escape)),
        ("escape", Value::from_function(filters::escape)),
        ("indent", Value::from_function(filters::indent)),
        ("lower", Value::from_function(filters::lower)),
        ("safe", Value::from_function(filters::safe)),
        ("title", Value::from_function(filters::title)),
        ("trim", Value::from_function(filters::trim)),
        ("upper", Value::from_function(filters::upper)),
    ] {
        env.add_filter(name, text::filter(builtin, 0));
    }
    env.add_filter(
        "replace",
        text::filter(Value::from_function(text::replace), 2),
    );
    env.add_test("startingwith", text::test(|a, b| a.starts_with(b)));
    env.add_test("endingwith", text::test(|a, b| a.ends_with(b)));
}

fn add_arithmetic(env: &mut Environment<'static>) {
    env.add_filter(rewrite::OPERANDS, arithmetic::operands);
    env.add_filter(rewrite::POWERS, arithmetic::powers);
    env.add_filter(rewrite::DIVIDE, arithmetic::divide);
    env.add_filter(rewrite::NEGATE, arithmetic::negate);
    env.add_filter("abs", arithmetic::abs);
    env.add_filter("float", arithmetic::float);
    env.add_filter("int", arithmetic::int);
    env.add_filter("round", arithmetic::round);
    env.add_filter("sum", arithmetic::sum);
    env.add_test("divisibleby", arithmetic::is_divisible);
    env.add_test("odd", |it: &Value| {
        arithmetic::parity(it).map(tests::is_odd)
    });
    env.add_test("even", |it: &Value| {
        arithmetic::parity(it).map(tests::is_even)
    });
    env.add_test("number", |it: &Value| {
        tests::is_number(it) || BigNumber::of(it).is_some()
    });
    env.add_test("float", |it: &Value| {
        BigNumber::of(it).map_or(tests::is_float(it), |long| !long.is_integer())
    });
    for name in ["int", "integer"] {
        env.add_test(name, |it: &Value| {
            BigNumber::of(it).map_or(it.is_integer(), BigNumber::is_integer)
        });
    }
}

fn add_comparisons(env: &mut Environment<'static>) {
    type Operands = fn(&Value, &Value) -> Result<(Value, Value), Error>;
    type Holds = fn(&Value, &Value) -> bool;

    let (equated, ordered): (Operands, Operands) =
        (|a, b| Ok(compare::equated(a, b)), compare::ordered);
    env.add_filter(rewrite::EQUATED, equated);
    env.add_filter(rewrite::ORDERED, ordered);
    env.add_filter(rewrite::SEARCHED, compare::searched);
    let comparisons: [(&[&str], Operands, Holds); 6] = [
        (&["==", "eq", "equalto"], equated, tests::is_eq),
        (&["!=", "ne"], equated, tests::is_ne),
        (&["<", "lt", "lessthan"], ordered, tests::is_lt),
        (&["<=", "le"], ordered, tests::is_le),
        (&[">", "gt", "greaterthan"], ordered, tests::is_gt),
        (&[">=", "ge"], ordered, tests::is_ge),
    ];
    for (names, operands, holds) in comparisons {
        for &name in names {
            env.add_test(name, move |a: &Value, b: &Value| {
                operands(a, b).map(|(a, b)| holds(&a, &b))
            });
        }
    }
    env.add_test("in", |state: &State, item: &Value, within: &Value| {
        let (item, within) = compare::searched(item, within)?;
        tests::is_in(state, &item, &within)
    });
    env.add_filter("sort", sorting::sort);
    env.add_filter("min", sorting::min);
    env.add_filter("max", sorting::max);
    env.add_filter("dictsort", sorting::dictsort);
    env.add_filter("groupby", sorting::groupby);
}

fn default(state: &State, value: &Value, args: Rest<Value>) -> Result<Value, Error> {
    let value = if missing::allow_undefined(value) {
        &Value::UNDEFINED
    } else {
        value
    };
    // A fallback that is not used may be undefined. One that is used is reported again.
    if let Some(fallback) = args.first() {
        missing::allow_undefined(fallback);
    }
    filters::default(state, value, args).inspect(missing::require_defined)
}
