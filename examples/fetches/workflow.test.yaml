workflow: ./workflow.yaml
mocks:
  product: {result: {body: {name: Tea, cents: 333}}}
  stock: {result: {body: {available: 0}}}
tests:
  - name: rounds the price to a cent
    mocks:
      rate: {result: {body: {per_usd: 0.9}}}
    expect:
      result: {name: Tea, available: 0, cents: 300, currency: EUR}
  - name: gives no quote without a rate
    mocks:
      rate: {fail: http_404}
    expect:
      errors: [{step: rate, code: http_404}]
