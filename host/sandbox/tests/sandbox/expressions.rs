//! Expressions and templates.

use std::time::Duration;

use backstitch_sandbox::{Evaluator, Limits, Sandbox};

use crate::support::{assert_has, config};

const SCOPE: &str = r#"{
    "inputs": {"n": 3, "big": 9007199254740993, "max": 18446744073709551615, "nil": null, "code": "${{ 1 + 1 }} {{ 2 }}"},
    "steps": {"a": {"z": 1, "b": 0.1, "items": [{"id": 1}, {"id": 2, "tag": "<b>"}]}, "fetch-user": {}}
}"#;

fn evaluator(change: impl FnOnce(&mut Limits)) -> Evaluator {
    let mut limits = Limits::default();
    change(&mut limits);
    Evaluator::new(&Sandbox::new(config()).unwrap(), limits)
}

/// Reads lines of `source => expected`.
fn cases(table: &str) -> impl Iterator<Item = (&str, &str)> {
    table
        .trim()
        .lines()
        .map(|line| line.trim().split_once(" => ").unwrap())
}

#[tokio::test]
async fn values_are_exact_json() {
    let evaluator = evaluator(|_| ());
    for (source, expected) in cases(
        r#"
        inputs.big + 2 => 9007199254740995
        inputs.max - 1 => 18446744073709551614
        inputs.max + 1 => 18446744073709551616
        -9223372036854775807 - 1 => -9223372036854775808
        [steps.a.b + 0.2, 6 / 2, 7 // 2] => [0.30000000000000004,3.0,3]
        steps.a | list => ["z","b","items"]
        {"z": null, "a": [false, 0, "", [], {}], 1: none} => {"z":null,"a":[false,0,"",[],{}],"1":null}
        [false, null, 0, 0.0, "", [], {}, "0", [0]] | select | list => ["0",[0]]
        inputs.code ~ "" => "${{ 1 + 1 }} {{ 2 }}"
        '${{' => "${{"
        "is " ~ (inputs.n > 1) ~ inputs.nil ~ steps.a.items[0] => "is truenull{\"id\":1}"
        [true, null, "a"] | join(",") => "true,null,a"
        steps.a.items | join("+", attribute="id") => "1+2"
        steps.a.items | map(attribute="id") | sum => 3
        steps.a.items[-1].tag.upper() => "<B>"
        (steps.a | tojson | fromjson) == steps.a => true
        "a b&c" | urlencode => "a%20b%26c"
        1 if false => null
        "#,
    ) {
        assert_eq!(
            evaluator.evaluate(source, SCOPE).await.as_deref(),
            Ok(expected),
            "{source}"
        );
    }
}

#[tokio::test]
async fn default_and_defined_excuse_what_is_undefined() {
    let evaluator = evaluator(|_| ());
    for (source, expected) in cases(
        r#"
        steps.a.x.y[0].z | default(5) => 5
        nobody | d(steps.a.x) | default(6) => 6
        inputs.n | default(steps.a.x) => 3
        [inputs.nil | default(1), inputs.nil | default(1, true)] => [null,1]
        [steps.a.x.y is defined, steps.a.x is undefined, inputs.nil is defined] => [false,true,true]
        steps.a.x is defined and steps.a.x > 1 => false
        [] | first | default(7) => 7
        steps.a.items | selectattr("tag", "defined") | length => 1
        steps.a.items | map(attribute="tag") | map("default", "") | list => ["","<b>"]
        steps.a.get("x", 8) => 8
        "#,
    ) {
        assert_eq!(
            evaluator.evaluate(source, SCOPE).await.as_deref(),
            Ok(expected),
            "{source}"
        );
    }
}

#[tokio::test]
async fn an_error_names_the_path_and_what_was_there() {
    let evaluator = evaluator(|_| ());
    for (source, expected) in cases(
        r#"
        1 + steps.a.x.y => `steps.a.x` is undefined: `steps.a` is a map with the keys `z`, `b`, `items`
        [steps.a.items[inputs.n].id] => `steps.a.items[inputs.n]` is undefined: `steps.a.items` is a list of 2
        steps["fetch-user"].id is none => `steps["fetch-user"].id` is undefined: `steps["fetch-user"]` is an empty map
        1 if inputs.nil.x else 2 => `inputs.nil.x` is undefined: `inputs.nil` is null
        (steps.a.items | first).tag => `(steps.a.items | first)` is a map with the keys `id`
        inputs.n.x | default(inputs.y) => `inputs.y` is undefined
        (inputs.x + 1) | default(0) => `inputs.x` is undefined
        input.n => `input` is undefined: the names here are `inputs`, `steps`
        [] | first => `first` found nothing
        steps.a.items | map(attribute="tag") | length => undefined in element 0
        1e308 * 10 => not a finite number
        inputs.n + "a" => unsupported types number and string
        range => not data
        now() => now is unknown
        [1] | random => filter random is unknown
        1 + => syntax error
        "#,
    ) {
        assert_has(
            &evaluator
                .evaluate(source, SCOPE)
                .await
                .expect_err(source)
                .message,
            expected,
        );
    }
}

#[tokio::test]
async fn several_expressions_share_a_scope_and_the_failing_one_is_named() {
    let evaluator = evaluator(|_| ());
    let task = tokio::spawn(async move {
        assert_eq!(
            evaluator
                .evaluate_all(&["inputs.n", "1 + 1"], SCOPE)
                .await
                .unwrap(),
            ["3", "2"]
        );
        evaluator
            .evaluate_all(&["1", "x", "y"], SCOPE)
            .await
            .unwrap_err()
            .index
    });
    assert_eq!(task.await.unwrap(), 1);
}

#[tokio::test]
async fn templates_are_full_jinja() {
    let evaluator = evaluator(|_| ());
    let template = "{% macro row(item, end='.') %}{{ item.id }}{{ item.tag | default('-') }}{{ end }}{% endmacro -%}
        {% for item in steps.a.items if item.id %}{{ row(item) }}{{ ' ' if not loop.last }}{% endfor %} \
        ${{ inputs.n }} {{ [inputs.nil, true, '&'] }} {{ '<i>' | safe }}\
        {% for key, value in steps.a.items[0].items() %} {{ key }}={{ value }}{% endfor %}\n";
    let plain = evaluator.render(template, SCOPE, false).await.unwrap();
    assert_eq!(plain, "1-. 2<b>. $3 [null,true,\"&\"] <i> id=1\n");
    let html = evaluator.render(template, SCOPE, true).await.unwrap();
    assert_eq!(
        html,
        "1-. 2&lt;b&gt;. $3 [null,true,&quot;&amp;&quot;] <i> id=1\n"
    );

    let error = evaluator
        .render(
            "\n{% for it in steps.a.items %}{{ it.tag }}{% endfor %}",
            SCOPE,
            false,
        )
        .await;
    let expected =
        "line 2 of the template: `it.tag` is undefined: `it` is a map with the keys `id`";
    assert_eq!(error.unwrap_err().message, expected);
}

#[tokio::test]
async fn a_runaway_template_is_stopped_and_the_next_one_works() {
    let endless = "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}";
    let doubling = "{% set it = namespace(s='x') %}{% for a in range(40) %}{% set it.s = it.s ~ it.s %}{% endfor %}";
    let cyclic = "{% set it = namespace() %}{% set it.it = it %}{{ it }}";
    let long_chain = format!("{{{{ inputs{} }}}}", ".n".repeat(100_000));
    let with_short_timeout =
        evaluator(|limits| limits.max_expression_time = Duration::from_millis(500));
    let small = evaluator(|limits| (limits.max_memory, limits.max_value) = (32 << 20, 1024));
    for (evaluator, template, expected) in [
        (&with_short_timeout, endless, "ran for more than 500ms"),
        (&small, doubling, "more than 32MiB of memory"),
        (
            &small,
            "{{ 'x' * 1025 }}",
            "the limit for one value is 1KiB",
        ),
        (&small, cyclic, "nested more than 100 deep"),
        (
            &small,
            "{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}",
            "recursion limit",
        ),
        (&small, &long_chain, "too deeply nested"),
    ] {
        assert_has(
            &evaluator
                .render(template, SCOPE, false)
                .await
                .unwrap_err()
                .message,
            expected,
        );
        assert_eq!(evaluator.evaluate("inputs.n", SCOPE).await.unwrap(), "3");
    }
}
