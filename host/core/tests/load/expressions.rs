//! What the host makes of an expression without evaluating it.

use backstitch_core::Json;
use backstitch_core::expression::Template;

#[test]
fn references_are_the_paths_that_are_written_out() {
    let cases: [(&str, &[&str], bool); 10] = [
        ("steps.a.items[0]", &["steps.a.items[0]"], true),
        (
            "steps['a-b'].list[-1].0",
            &[r#"steps["a-b"].list[-1][0]"#],
            true,
        ),
        (
            "steps.a.items[index].id",
            &["steps.a.items", "index"],
            false,
        ),
        ("item.name.upper()", &["item.name"], false),
        (
            "range(a, step=b) | map(attribute=c)",
            &["a", "b", "c"],
            false,
        ),
        (
            "a if b is divisibleby(c) else d[e:f]",
            &["a", "b", "c", "d", "e", "f"],
            false,
        ),
        ("{a: [b, (c, -d)]}", &["a", "b", "c", "d"], false),
        ("a < b < c", &["a", "b", "c"], false),
        ("a[1.0]", &["a"], false),
        ("'steps.a'", &[], false),
    ];
    for (source, references, plain) in cases {
        let template = Template::parse(format!("${{{{ {source} }}}}").into()).unwrap();
        let [expression] = template.expressions() else {
            panic!("{source}");
        };
        let found: Vec<_> = expression
            .references
            .iter()
            .map(ToString::to_string)
            .collect();
        assert_eq!(found, references, "{source}");
        assert_eq!(expression.plain, plain, "{source}");
    }
}

#[test]
fn an_expression_ends_at_the_first_braces_outside_its_strings_and_maps() {
    let text = r#"$${{ '${{' }} {${{ {"a": {"b": "\"}}"}}}}}"#;
    let template = Template::parse(text.into()).unwrap();
    let sources: Vec<_> = template
        .expressions()
        .iter()
        .map(|expression| &*expression.source)
        .collect();
    assert_eq!(sources, ["'${{'", r#"{"a": {"b": "\"}}"}}"#]);
    assert_eq!(
        template.assemble(["x".into(), Json::Null]),
        "$x {null}".into()
    );
}
