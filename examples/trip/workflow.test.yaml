workflow: ./workflow.yaml
mocks:
  flight: {result: {body: {id: f1, cents: 100}}}
  hotel: {result: {body: {id: h1, cents: 20}}}
  car: {result: {body: {id: c1, cents: 3}}}
tests:
  - name: pays at the second attempt
    inputs: &card {card: "4242424242424242"}
    mocks:
      pay: [{fail: http_503}, {result: {body: {cents: 123}}}]
    expect:
      result: {city: Lisbon, cents: 123}
  - name: a payment that never answers is compensated, and the bookings are cancelled
    inputs: *card
    mocks:
      pay: {fail: timeout}
    expect:
      errors: [{step: pay, code: timeout}]
      compensated: [pay]
      undone: [car, flight, hotel]
