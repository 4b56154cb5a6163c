workflow: ./workflow.yaml
tests:
  - name: greets
    inputs: {name: Ada}
    expect: {status: succeeded, result: "Hello, Ada!", undone: []}
  - name: refuses an empty name
    inputs: {name: ""}
    expect: {status: failed, errors: [{step: greet, code: no_name}], undone: []}
  - name: takes the greeting back when a later step fails
    inputs: {name: Ada}
    mocks: {greet_the_rest: {fail: {code: declined, message: nobody is listening}}}
    expect: {status: failed, errors: [{step: greet_the_rest, code: declined}], undone: [greet]}
