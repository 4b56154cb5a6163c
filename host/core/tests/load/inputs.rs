//! The inputs that a run is given.

use backstitch_core::Json;

use crate::support::*;

const WORKFLOW: &str = r##"
inputs:
  zip: string
  card: {type: string, pattern: "^[0-9]+$", sensitive: true}
  quantity: {type: integer, minimum: 1, default: 1}
  note: {type: string, default: null}
  flag: {type: boolean, default: false}
  any: {default: 0}
  size: {enum: ["10", large], default: large}
  either: {type: [integer, string], default: 0}
  tree:
    default: {}
    additionalProperties: false
    properties:
      email: {format: email}
      left: {anyOf: [{$ref: "#"}, {type: "null"}]}
      children: {items: {$ref: "#"}}
steps: {}
"##;

#[test]
fn defaults_fill_in_and_the_order_is_as_declared() {
    let inputs = load(WORKFLOW)
        .unwrap()
        .check_inputs(&json(r#"{"any": null, "card": "1", "zip": ""}"#));
    assert_eq!(
        inputs.unwrap().to_json(),
        r#"{"zip":"","card":"1","quantity":1,"note":null,"flag":false,"any":null,"size":"large","either":0,"tree":{}}"#
    );
}

#[test]
fn all_errors_are_reported_together_and_no_value_is_shown() {
    let plan = load(WORKFLOW).unwrap();
    let given = r#"{"card": "4242 hunter2", "quantity": 0, "flga\n": true,
                    "tree": {"children": [{"email": "hunter2", "right": 1}]}}"#;
    let expected = [
        "the input `zip` is missing",
        "`inputs.card` does not match \"^[0-9]+$\"",
        "`inputs.quantity` is less than the minimum of 1",
        "`inputs.tree.children[0].email` is not a \"email\"",
        "`inputs.tree.children[0]` may not have `right`",
        "there is no input `flga\\n`; the inputs are: `zip`, `card`, `quantity`, `note`, `flag`, `any`, `size`, `either` and `tree`",
    ];
    assert_eq!(plan.check_inputs(&json(given)).unwrap_err(), expected);
    assert_eq!(
        plan.check_inputs(&json("[]")).unwrap_err(),
        ["the inputs must be a map, not a list"]
    );
    assert_eq!(plan.check_inputs(&Json::Null).unwrap_err().len(), 2);
}

#[test]
fn checked_inputs_pass_the_check_again() {
    let plan = load(WORKFLOW).unwrap();
    let inputs = plan
        .check_inputs(&json(r#"{"card": "1", "zip": ""}"#))
        .unwrap();
    assert_eq!(plan.check_inputs(&inputs), Ok(inputs));
}

#[test]
fn a_flag_is_read_by_the_declared_type() {
    let plan = load(WORKFLOW).unwrap();
    let cases = [
        ("zip", "01234", r#""01234""#),
        ("zip", "1234", r#""1234""#),
        ("zip", "null", r#""null""#),
        ("zip", r#""x""#, r#""\"x\"""#),
        ("quantity", "3", "3"),
        ("quantity", "007", "7"),
        ("quantity", "three", r#""three""#),
        ("flag", "true", "true"),
        ("any", r#"{"a":[1]}"#, r#"{"a":[1]}"#),
        ("any", "01234", r#""01234""#),
        (
            "any",
            "123456789012345678901234",
            r#""123456789012345678901234""#,
        ),
        ("any", "", r#""""#),
        ("size", "10", r#""10""#),
        ("either", "10", "10"),
        ("either", "1.5", r#""1.5""#),
        ("unknown", "1", "1"),
    ];
    for (name, text, expected) in cases {
        assert_eq!(
            plan.read_input(name, text).to_json(),
            expected,
            "{name}={text}"
        );
    }
}

#[test]
fn a_schema_that_only_refers_to_itself_ends() {
    let plan = load("inputs: {a: {$ref: '#', type: string}}\nsteps: {}").unwrap();
    assert!(plan.check_inputs(&json(r#"{"a": "x"}"#)).is_ok());
    assert!(plan.check_inputs(&json(r#"{"a": 1}"#)).is_err());
}
