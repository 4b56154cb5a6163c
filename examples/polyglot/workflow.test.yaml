workflow: ./workflow.yaml
tests:
  - name: chains all five
    inputs: {name: Zoë}
    expect:
      status: succeeded
      result: Hello, Hello, Hello, Hello, Hello, Zoë!!!!!
      undone: []
  - name: rolls back across all five
    inputs: {name: Zoë, regret: true}
    expect:
      status: failed
      errors: [{step: reconsider, code: flunk}]
      undone: [c, go, js, python, rust]
  - name: undoes only what ran
    inputs: {name: Zoë}
    mocks: {js: {fail: {code: declined, message: not today}}}
    expect:
      status: failed
      errors: [{step: js, code: declined}]
      undone: [python, rust]
