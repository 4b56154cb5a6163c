name: trip
description: Books a flight, a hotel and a car, and pays for them, or leaves nothing booked.
context:
  api: http://127.0.0.1:8700
inputs:
  city: {type: string, default: Lisbon}
  card: {type: string, sensitive: true}
steps:
  flight:
    <<: &purchase
      uses: http/post
      # Every attempt has the same Idempotency-Key, so a retry buys nothing twice.
      retry: {max: 3, on: [http_503, timeout, outcome_unknown]}
      timeout: 30s
      # A later step failed.
      undo:
        uses: http/delete
        with:
          url: ${{ args.url }}/${{ result.body.id | segment }}
      # This step failed, perhaps after the server acted on it. There is no id to go by.
      compensate:
        uses: http/delete
        with:
          url: ${{ args.url }}
          query: {reference: "${{ args.json.reference }}"}
    with:
      url: ${{ context.api }}/flights
      json: &stay
        reference: ${{ run.id }}
        city: ${{ inputs.city }}
  hotel:
    <<: *purchase
    with:
      url: ${{ context.api }}/hotels
      json: *stay
  car:
    <<: *purchase
    wait_for: flight
    with:
      url: ${{ context.api }}/cars
      json: *stay
  pay:
    <<: *purchase
    with:
      url: ${{ context.api }}/charges
      json:
        reference: ${{ run.id }}
        card: ${{ inputs.card }}
        cents: ${{ steps.flight.body.cents + steps.hotel.body.cents + steps.car.body.cents }}
return:
  city: ${{ inputs.city }}
  cents: ${{ steps.pay.body.cents }}
