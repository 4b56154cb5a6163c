workflow: ./workflow.yaml
mocks:
  reserve: {result: {id: r1, cents: 450}}
  ship: {result: {id: s1}}
tests:
  - name: a charge that timed out is tried again
    inputs: {card: "4242424242424242"}
    mocks:
      charge: [{fail: timeout}, {result: {cents: 450}}]
    expect:
      result: {cents: 450, shipment: s1}
  - name: a declined card releases the stock
    inputs: {card: "4000000000000002"}
    mocks:
      charge: {fail: declined}
    expect:
      errors: [{step: charge, code: declined}]
      ran: [reserve, charge]
      undone: [reserve]
  - name: a failed shipment refunds the charge too
    inputs: {card: "4242424242424242"}
    mocks:
      charge: {result: {cents: 450}}
      ship: {fail: http_500}
    expect:
      errors: [{step: ship}]
      undone: [charge, reserve]
