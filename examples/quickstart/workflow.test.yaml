workflow: ./workflow.yaml
mocks:
  orders:
    result:
      items:
        - {order: "1", customer: Ada, item: Tea, cents: 450}
        - {order: "2", customer: Grace, item: Mug, cents: 900}
  invoices[*]/write: {result: {}}
  ledger: {result: {}}
tests:
  - name: sums up the orders
    mocks:
      summary: {result: {}}
    expect:
      result: {invoices: 2, cents: 1350}
  - name: a full disk undoes the invoices and the ledger
    mocks:
      summary: {fail: disk_full}
    expect:
      errors: [{step: summary, code: disk_full}]
      undone: ["invoices[0]/write", "invoices[1]/write", ledger]
