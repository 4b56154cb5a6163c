workflow: ./workflow.yaml
mocks:
  transfer[0]/credit: {result: {}}
tests:
  - name: gives the body's result
    inputs: {cents: 100}
    mocks:
      transfer[0]/debit: {result: {body: moved}}
    expect: {result: moved, compensated: []}
  - name: abandons the transaction when the body fails
    inputs: {cents: 100}
    mocks:
      transfer[0]/debit: {fail: http_409}
    expect:
      errors: [{code: http_409}]
      compensated: [transfer]
