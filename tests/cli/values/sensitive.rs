//! A sensitive value is never displayed, and hiding it alters nothing else.

use serde_json::json;

use super::mirror::EchoServer;
use crate::support::Project;

const CHECKOUT: &str = "
    inputs:
      base: string
      order: string
      notify: string
      card:
        type: object
        properties:
          holder: {type: string}
          month: {sensitive: true}
          codes: {items: {$ref: '#/$defs/code'}}
        additionalProperties: {sensitive: true}
        $defs: {code: {properties: {cvv: {anyOf: [{type: string, sensitive: true}]}}}}
    lock: card-${{ inputs.card.codes[0].cvv }}
    steps:
      each:
        map:
          source: ${{ inputs.card.codes }}
          steps:
            pay:
              uses: http/post
              with:
                url: ${{ inputs.base }}/pay
                json: {order: '${{ inputs.order }}', '4711': 1, code: '${{ item.cvv }}', month: '${{ inputs.card.month }}'}
              undo: {uses: http/delete, with: {url: '${{ inputs.base }}/refuse/9${{ result.body.code }}9'}}
      note: {debug: 'order ${{ inputs.order }}, card ${{ inputs.card }}, again ${{ 1 ~ steps.each[0].body.code ~ 2 }}'}
      child: {spawn: child.yaml, with: {cvv: '${{ inputs.card.codes[0].cvv }}', order: '${{ inputs.order }}'}}
      ask: {interrupt: {correlation_id: 'order-${{ inputs.order }}'}, wait_for: [note, child]}
      end: {flunk: 'no ${{ inputs.card.codes[0].cvv }} for ${{ inputs.order }}', wait_for: ask}
";
const CHILD: &str =
    "{inputs: {cvv: string, order: string}, steps: {a: {collect: '${{ inputs }}'}}}";

/// Times, ports and ids may hold any digits, so the code has a letter.
#[test]
fn a_short_value_is_hidden_by_where_the_workflow_put_it() {
    let mirror = EchoServer::start();
    for project in Project::on_each_store(CHECKOUT) {
        project.write("child.yaml", CHILD);
        let token = project.add_tenant(&format!("acme --allow-http {}", mirror.url));
        let node = project.serve("");
        let acme = node.client(&token);
        acme.deploy("w", CHECKOUT);
        let card = json!({"holder": "Ann", "month": 1, "codes": [{"cvv": "4Z1", "for": "web"}], "user": "administrator"});
        let inputs = json!({"base": mirror.url, "order": "4Z11", "notify": "administrator@acme.example", "card": card});
        let run = acme.finish("w", "one", inputs.clone());
        assert_eq!(run["waiting"][0]["correlation_id"], "order-4Z11", "{run:#}");
        acme.start("w", "two", inputs);
        acme.get("/v1/runs/two/details").says("the lock `card-***`");

        let run = acme
            .post("/v1/interrupts/order-4Z11?wait=200s", json!(1))
            .ok();
        assert_eq!(run["errors"][0]["message"], "no *** for 4Z11");
        assert_eq!(mirror.take_requests()[1], "DELETE /refuse/94Z19");
        let step = |path: &str| acme.get(&format!("/v1/runs/one/step?path={path}")).ok();
        let body = json!({"order": "4Z11", "4711": 1, "code": "***", "month": "***"});
        let paid = step("each[0]/pay");
        assert_eq!(paid["events"][0]["args"]["json"], body);
        assert_eq!(paid["events"][1]["result"]["body"], body);
        assert_eq!(
            step("note")["logs"][0]["message"],
            r#"order 4Z11, card {"holder":"Ann","month":"***","codes":[{"cvv":"***","for":"web"}],"user":"***"}, again 1***2"#
        );

        let origin = acme.get("/v1/runs/one/origin").ok();
        assert_eq!(origin["inputs"]["notify"], "administrator@acme.example");
        assert_eq!(
            origin["inputs"]["card"],
            json!({"holder": "Ann", "codes": [{"for": "web"}]})
        );
        let child = step("child")["events"][1]["result"]["id"].take();
        let child = child.as_str().unwrap();
        assert_eq!(
            acme.get(&format!("/v1/runs/{child}/details")).ok()["steps"][0]["result"],
            json!({"cvv": "***", "order": "4Z11"})
        );
        for id in ["one", child] {
            for route in ["details", "origin", "events?all=true&follow=false"] {
                let text = acme.get(&format!("/v1/runs/{id}/{route}")).is(200).text;
                assert!(!text.replace("4Z11", "").contains("4Z1"), "{text}");
            }
        }
    }
}

#[test]
fn a_long_value_is_hidden_in_any_encoding_wherever_it_turns_up() {
    let project = Project::with(
        "
        inputs: {user: {properties: {password: {sensitive: true}}}}
        steps:
          found: {uses: kit/echo, with: {a: 'pass%2fw%6Frd+1', b: 'cGFzcy93b3JkIDE='}}
        ",
    );
    project.write("in.yaml", "user: {password: pass/word 1}");
    let result = project
        .run("run main.yaml --inputs in.yaml")
        .exits(0)
        .json();
    assert_eq!(result, json!({"a": "***", "b": "***"}));
}

#[test]
fn a_value_is_hidden_in_added_steps_in_a_code_and_where_it_was_joined() {
    let project = Project::with(
        "
        inputs: {cvv: {type: string, sensitive: true}, keys: {type: array, sensitive: true}}
        steps:
          emit: {uses: kit/emit, with: {steps: {note: {debug: 'is ${{ inputs.cvv }}'}}}}
          joined: {uses: kit/echo, with: {a: '0427${{ inputs.cvv }}', order: 4711, total: 471.5}}
          coded: {uses: kit/fail, with: {code: '${{ inputs.keys[0] }}'}, compensate: {recover: 0}}
        return: ['${{ steps.joined }}', {password1: 1, password2: 2}]
        ",
    );
    let ended = project.run(r#"run main.yaml -i cvv=471 -i keys=["password1","password2"]"#);
    let ended = ended
        .exits(0)
        .says("note: is ***")
        .says("***: asked to fail");
    let joined = json!({"a": "0427***", "order": 4711, "total": 471.5});
    assert_eq!(ended.json(), json!([joined, {"***": 1, "*** (2)": 2}]));
}
