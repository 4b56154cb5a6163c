//! Expressions keep every digit, and do not guess.

use backstitch_sandbox::{Evaluator, Limits, Sandbox};
use fastrand::Rng;
use serde_json::json;

use crate::support::{assert_has, config};

const SCOPE: &str = r#"{
    "id": 123456789012345678901, "odd": 9007199254740993, "nil": null, "five": "5",
    "huge": 1234567890123456789012345678901234567890123, "vast": 1e400,
    "long": 1234567.123456789012345678, "longer": 1234567.123456789012345679,
    "rows": [
        {"n": 1234567.123456789012345679, "k": "b", "ok": true},
        {"n": 2000000, "k": "a", "ok": null},
        {"n": 1234567.123456789012345678, "k": "b", "ok": false},
        {"n": 1.5, "k": "a", "ok": true}
    ]
}"#;

fn evaluator() -> Evaluator {
    Evaluator::new(&Sandbox::new(config()).unwrap(), Limits::default())
}

/// Checks lines of `source => JSON`, or of `source =! words of the error`.
async fn check(table: &str) {
    let (evaluator, mut wrong) = (evaluator(), Vec::new());
    for line in table.trim().lines().map(str::trim) {
        let (source, wanted) = line.split_once(" => ").or(line.split_once(" =! ")).unwrap();
        match evaluator.evaluate(source, SCOPE).await {
            Ok(json) if line.contains(" => ") && json == wanted => {}
            Err(error) if line.contains(" =! ") && error.message.contains(wanted) => {}
            other => wrong.push(format!("{line}\n    {other:?}")),
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
async fn a_number_passes_through_unchanged() {
    check(
        r#"
        [id, huge, long, vast] | map("default", 0) => [123456789012345678901,1234567890123456789012345678901234567890123,1234567.123456789012345678,1e400]
        "" ~ id ~ " " ~ long ~ " " ~ (vast | string) => "123456789012345678901 1234567.123456789012345678 1e400"
        {"a": [long, "<'"], "b": 1.0} | tojson => "{\"a\": [1234567.123456789012345678, \"\\u003c\\u0027\"], \"b\": 1.0}"
        [huge, {}] | tojson(indent=1) => "[\n 1234567890123456789012345678901234567890123,\n {}\n]"
        '[1, "2 \\" 1e400", 1e400, 3, -0.10000000000000000001]' | fromjson => [1,"2 \" 1e400",1e400,3,-0.10000000000000000001]
        '{"$serde_json::private::RawValue": "1"}' | fromjson => {"$serde_json::private::RawValue":"1"}
        '[01234567890123456789]' | fromjson =! not given JSON: invalid number at line 1 column 3
        [123456789012345678901, -1_000.000000000000000000001, 1e400, (0.5), 2., 1.e2] => [123456789012345678901,-1000.000000000000000000001,1e400,0.5,2.0,100.0]
        [(0.10000000000000000001), -huge | abs == huge, - -id] => [0.10000000000000000001,true,123456789012345678901]
        [huge | string | int == huge, "20000000000000000001.9" | int, 1e30 | int] => [true,20000000000000000001,1000000000000000000000000000000]
        ["-7.9" | int, "ff" | int(base=16), "x" | int(3), "nan" | int(default=4), long | int] => [-7,255,3,4,1234567]
        "inf" | int =! not finite
        "1e99999999999999999999" | int =! far too large
        rows | map(attribute="n") | first => 1234567.123456789012345679
        rows[:2] | join(" ", attribute="n") => "1234567.123456789012345679 2000000"
        {huge: 1, id: 2} => {"1234567890123456789012345678901234567890123":1,"123456789012345678901":2}
        "%s %.2f %d" | format(long, long, id) => "1234567.123456789012345678 1234567.12 123456789012345678901"
        "{} {:,.1f} {r[n]}".format(long, long, r=rows[0]) => "1234567.123456789012345678 1,234,567.1 1234567.123456789012345679"
        [long is number, long is float, long is integer, huge is integer, huge is odd, long is string] => [true,true,false,true,true,false]
        long.x =! `long` is a number
        "#,
    )
    .await;
}

#[tokio::test]
async fn long_numbers_are_compared_exactly() {
    check(
        r#"
        [id == id + 1, id == 123456789012345678901, id == 123456789012345678901.0, huge != huge] => [false,true,true,false]
        [long == longer, long < longer, 5 < long < 2e6, vast > huge, -vast < -1, 1e-400 > 0] => [false,true,true,true,true,true]
        [long in [1, longer], long in [1, long], long is in([long]), 1 < long not in [longer]] => [false,true,true,true]
        [0.29999999999999999 == 0.3, 0.299999999999999999 == 0.3] => [true,false]
        rows | map(attribute="n") | sort => [1.5,1234567.123456789012345678,1234567.123456789012345679,2000000]
        rows | sort(attribute="k, n", reverse=true) | map(attribute="ok") => [true,false,null,true]
        [(rows | max(attribute="n")).n, [longer, 2e6, long] | min] => [2000000,1234567.123456789012345678]
        rows | groupby("n") | map(attribute="grouper") => [1.5,1234567.123456789012345678,1234567.123456789012345679,2000000]
        {"a": 2e6, "b": long} | dictsort(by="value") => [["b",1234567.123456789012345678],["a",2000000.0]]
        rows | selectattr("n", "gt", long) | length => 2
        [long, longer, long] | unique | length => 2
        "#,
    )
    .await;
}

#[tokio::test]
async fn integer_arithmetic_is_exact_or_fails() {
    check(
        r#"
        [id + 1, 1 - id, id * 10, id // 10, id % 10, 2 ** 100] => [123456789012345678902,-123456789012345678900,1234567890123456789010,12345678901234567890,1,1267650600228229401496703205376]
        [7 / 2, 1 / 3, 6 / -2, true / 2, 2 ** -1, 7 - 2, 7.5 % 2] => [3.5,0.3333333333333333,-3.0,0.5,0.5,5,1.5]
        [id * 2 / -2, id / id, 10 ** 18 / 1e9, (odd | float) / 2] => [-123456789012345678901,1.0,1000000000.0,4503599627370496.0]
        [[id, 1] | sum, [0.5, 1] | sum(start=2), -id | abs, id | round, id | round(-2)] => [123456789012345678902,3.5,123456789012345678901,123456789012345678901,123456789012345678900]
        [huge | round == huge, long + 0, long | round(2), long | float, [long] | sum] => [true,1234567.123456789,1234567.12,1234567.123456789,1234567.123456789]
        [huge | float > 1e42, id is divisibleby(3), "a" + "b", [1] * 2] => [true,false,"ab",[1,1]]
        odd + 0.5 =! `| float`
        9007199254740993 * 1.0 =! `| float`
        1.5 % odd =! `| float`
        odd / 2 =! `| float`
        2 ** 60 / 3 =! `| float`
        odd ** -1 =! `| float`
        [odd, 0.5] | sum =! `| float`
        [2 ** 53, 1, 0.5] | sum =! `| float`
        "%.2f" | format(id) =! `| float`
        huge + 1 =! `| float`
        huge | round(-1) =! `| float`
        id * id =! `| float`
        vast - 1 =! too large to compute with
        1 / 0 =! divided by zero
        five / 1 =! unsupported types string and number
        "#,
    )
    .await;
}

#[tokio::test]
async fn values_of_different_kinds_are_not_ordered() {
    check(
        r#"
        five > 100 =! cannot order text against a number; convert the text with `| int` or `| float`
        100 <= five =! `| int`
        "5" > 100 =! `| int`
        not ("5" > 100 and true) =! `| int`
        1 < "5" < 100 =! `| int`
        1 < 2 < five =! `| int`
        five >= long =! `| int`
        [1, "5"] < [1, 100] =! `| int`
        five is lt(1) =! `| int`
        [five] | select(">=", 1) =! `| int`
        rows | rejectattr("k", "greaterthan", 1) =! `| int`
        [1, five] | sort =! `| int`
        [[1, 1], [2, 1], [1, five]] | sort =! `| int`
        [1, five] | min =! `| int`
        [{"a": 1}, {"a": five}] | max(attribute="a") =! `| int`
        {"a": 1, "b": five} | dictsort(by="value") =! `| int`
        [{"a": 5}, {"a": five}] | groupby("a") =! `| int`
        nil < 1 =! cannot order null against a number; give it a value with `| default(…, true)`
        "a" > nil =! cannot order null against text
        [1, nil] | min =! cannot order null
        rows | selectattr("typo", "lt", 1) =! an undefined value
        rows > 0 =! `| length`
        typo > 1 =! `typo` is undefined
        [five | int > 100, five == 5, five != 5, nil == 0, "a" < "b", true > 0, 2 < 1 < five] => [false,false,true,false,true,true,false]
        [1 == 1 != five, 1 != five == "5", 1 <= 1 >= 1 > 0 in [0]] => [true,true,true]
        [["b", "A", "c"] | sort, [2, 1.5] | max, {"b": 1, "A": five} | dictsort] => [["A","b","c"],2,[["A","5"],["b",1]]]
        rows | groupby("ok") | map(attribute="grouper") => [null,false,true]
        "#,
    )
    .await;
}

#[tokio::test]
async fn null_and_booleans_are_never_spelled_as_in_python() {
    check(
        r#"
        [nil | trim, nil | lower, nil | upper, nil | title, nil | capitalize, nil | replace("N", "n")] => [null,null,null,null,null,null]
        [nil | indent, nil | e, nil | safe, [nil, " a"] | map("trim")] => [null,null,null,[null,"a"]]
        [true | trim, false | e, [nil] | lower, "aa" | replace("a", true), "aa" | replace("a", nil, 1)] => ["true","false","[null]","truetrue","nulla"]
        "a" ~ none ~ true ~ [false] => "anulltrue[false]"
        rows | join(",", attribute="ok") => "true,null,false,true"
        [",".join([nil, true]), [1, 2] | join(false)] => ["null,true","1false2"]
        "%s %5s %d%% %s" | format(nil, true, true, [nil]) => "null  true 1% [null]"
        "%(a)s %(b)s" | format({"a": nil, "b": false}) => "null false"
        "{{}} {} {} {:d} {x.ok} {y}".format(nil, false, true, x=rows[1], y=true) => "{} null false 1 null true"
        [true | urlencode, nil | urlencode, {"a": true, "b": nil} | urlencode] => ["true","","a=true"]
        [nil | pprint, ([nil, true] | pprint).split() | join] => ["null","[null,true,]"]
        [nil in "None", none in "null", true in "True", nil is startingwith("N"), true is endingwith("ue")] => [false,false,false,false,true]
        "#,
    )
    .await;
}

#[tokio::test]
async fn templates_follow_the_same_rules() {
    let evaluator = evaluator();
    let template = "{% macro m(a=0.10000000000000000001) %}{{ a }}{{ caller() }}{% endmacro %}\
        {% call m() %} {{ long }} {% with a = 'a' ~ none %}{{ a }}{% endwith %}{% endcall %} \
        {{ nil | upper }} {{ '<b>a' | safe | replace('a', '<') }} {{ [vast] | tojson }}";
    assert_eq!(
        evaluator.render(template, SCOPE, true).await.unwrap(),
        "0.10000000000000000001 1234567.123456789012345678 anull null <b>&lt; [1e400]"
    );
    let error = evaluator.render("\n{% if '5' > 100 %}{% endif %}", SCOPE, false);
    let expected = "line 2 of the template: cannot order text";
    assert_has(&error.await.unwrap_err().message, expected);
}

#[tokio::test]
async fn a_value_becomes_one_segment_or_file_name() {
    check(
        r##"
        ["#1001", "a?c", "../x", "a b+%", "é", "A-z_0.9~", "..."] | map("segment") => ["%231001","a%3Fc","..%2Fx","a%20b%2B%25","%C3%A9","A-z_0.9~","..."]
        [7, -1.5, id, long] | map("segment") => ["7","-1.5","123456789012345678901","1234567.123456789012345678"]
        ["a b.txt", ".env", "..a", 7] | map("filename") => ["a b.txt",".env","..a",7]
        "" | segment =! `segment` cannot make a URL segment of empty text
        "." | segment =! dots
        ".." | segment =! dots
        nil | segment =! of null
        rows | segment =! give it text or a number
        typo | segment =! `typo` is undefined
        "" | filename =! `filename` cannot make a file name of empty text
        "." | filename =! dots
        ".." | filename =! dots
        nil | filename =! of null
        "a\\b" | filename =! backslash
        "a\u0000" | filename =! NUL
        "##,
    )
    .await;
    let error = evaluator().evaluate("'hunter/2' | filename", "{}").await;
    let message = error.unwrap_err().message;
    assert!(message.contains("slash") && !message.contains("hunter"));
}

#[tokio::test]
async fn half_of_a_surrogate_pair_is_replaced() {
    check(
        r#"
        '["a\\ud83d", "\\ude00\\ud83d\\ude00", "\\\\ud83d", "\\uD83D\\n"]' | fromjson => ["a�","�😀","\\ud83d","�\n"]
        "#,
    )
    .await;
}

fn digits(rng: &mut Rng, most: usize) -> String {
    let mut digits = rng.u8(1..10).to_string();
    digits.extend((0..rng.usize(..most)).map(|_| rng.digit(10)));
    digits
}

#[tokio::test]
async fn any_number_and_any_text_survive() {
    let (evaluator, mut rng) = (evaluator(), Rng::with_seed(17));
    for _ in 0..150 {
        let sign = ["", "-"][rng.usize(..2)];
        // A decimal that a double holds may be spelled anew, so these have more digits than that.
        let number = match (digits(&mut rng, 60), rng.u8(..3)) {
            (whole, 0) => format!("{sign}{whole}"),
            (whole, 1) => format!("{sign}{whole}.{:018}1", rng.u64(..)),
            (whole, _) => format!("{sign}{whole}.{:018}1e{}", rng.u64(..), rng.i32(-999..999)),
        };
        let character = |rng: &mut Rng| match rng.bool() {
            true => rng.char(..),
            false => rng.char('\0'..='~'),
        };
        let text: String = (0..rng.usize(3..12)).map(|_| character(&mut rng)).collect();
        let json = json!(text).to_string();
        let scope = format!(r#"{{"t": {json}, "n": {number}}}"#);
        let cases = [
            ("n | default(0)", number.clone()),
            ("[t, n] | tojson | fromjson", format!("[{json},{number}]")),
            ("n ~ ''", format!("\"{number}\"")),
            ("[{'a': n}] | map(attribute='a') | max", number.clone()),
            (
                "-(-n) == n and [n, -n, 0] | sort == [-(n | abs), 0, n | abs]",
                "true".into(),
            ),
            ("[t] | join ~ ''", json.clone()),
            ("'%s' | format(t)", json.clone()),
        ];
        let (sources, wanted): (Vec<_>, Vec<_>) = cases.into_iter().unzip();
        let values = evaluator.evaluate_all(&sources, &scope).await;
        assert_eq!(values.expect(&scope), wanted);
        let rendered = evaluator.render("{{ t }}{{ n }}", &scope, false).await;
        assert_eq!(rendered.unwrap(), format!("{text}{number}"));

        let encoded = text.bytes().map(|byte| match char::from(byte) {
            it if it.is_ascii_alphanumeric() || "-._~".contains(it) => it.to_string(),
            _ => format!("%{byte:02X}"),
        });
        let segment = evaluator.evaluate("t | segment", &scope).await;
        assert_eq!(
            segment.unwrap(),
            format!("\"{}\"", String::from_iter(encoded))
        );
    }
}

#[tokio::test]
async fn any_sum_or_product_of_integers_is_exact() {
    let (evaluator, mut rng) = (evaluator(), Rng::with_seed(18));
    for _ in 0..100 {
        let a = rng.i128(..) >> rng.u32(42..120);
        let b = i128::from(rng.i32(1..));
        let scope = format!(r#"{{"a": {a}, "b": {b}}}"#);
        let source = "[a + b, a - b, a * b, a // b, a % b, (a * b / b) | int, [a, b] | sum]";
        let wanted = [
            a + b,
            a - b,
            a * b,
            a.div_euclid(b),
            a.rem_euclid(b),
            a,
            a + b,
        ];
        let values = evaluator.evaluate(source, &scope).await.expect(&scope);
        assert_eq!(values, format!("{wanted:?}").replace(' ', ""));
    }
}
