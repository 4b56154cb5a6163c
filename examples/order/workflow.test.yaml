workflow: ./workflow.yaml
mocks:
  user/fetch:
    result:
      body: {name: Ada, card: "4242424242424242", address: 1 Main Street, suspended: false}
  inventory/lines[*]/reserve: {result: {body: {id: r1, cents: 900}}}
  payment/method/charge: {result: {body: {id: c1}}}
  ship: {result: {body: {id: s1}}}
tests:
  - name: charges a card
    inputs: {user: 1}
    expect:
      result: {customer: Ada, cents: 1800, method: card}
  - name: invoices a user who has no card
    inputs: {user: 2}
    mocks:
      user/fetch:
        result:
          body: {name: Grace, card: null, address: 2 Main Street, suspended: false}
      payment/method/invoice: {result: {body: {id: i1}}}
    expect:
      result: {customer: Grace, cents: 1800, method: invoice}
  - name: a failed shipment undoes the steps of the composed workflows
    inputs: {user: 1}
    mocks:
      ship: {fail: http_500}
    expect:
      errors: [{step: ship}]
      undone:
        - payment/method/charge
        - inventory/lines[0]/reserve
        - inventory/lines[1]/reserve
