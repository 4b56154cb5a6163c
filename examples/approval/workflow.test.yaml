workflow: ./workflow.yaml
mocks:
  file: {result: {path: /data/out/pending/17.json}}
  pay: {result: {}}
tests:
  - name: pays once it is approved
    inputs: &claim {claim: 17, cents: 4200}
    payloads:
      decision: {approved: true, by: Ada}
    expect:
      result: {paid: 4200, approved_by: Ada}
  - name: a refusal withdraws the claim
    inputs: *claim
    payloads:
      decision: {approved: false, by: Ada}
    expect:
      errors: [{step: refuse, message: Ada refused the claim}]
      undone: [file]
  - name: still waits after two days
    inputs: *claim
    skip: 2d
    expect: {waiting: [decision]}
  - name: withdraws the claim after three
    inputs: *claim
    skip: 4d
    expect:
      errors: [{step: decision, code: timeout}]
      undone: [file]
