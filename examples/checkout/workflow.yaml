name: checkout
description: Reserves stock, charges a card and ships.
plugins:
  shop: ./plugin.wasm
context:
  shop: http://127.0.0.1:8700
inputs:
  sku: {type: string, default: tea}
  quantity: {type: integer, minimum: 1, default: 1}
  card: {type: string, sensitive: true}
  address: {type: string, default: 1 Main Street}
steps:
  reserve:
    uses: shop/reserve
    with:
      sku: ${{ inputs.sku }}
      quantity: ${{ inputs.quantity }}
  charge:
    uses: shop/charge
    with:
      card: ${{ inputs.card }}
      cents: ${{ steps.reserve.cents }}
    retry: {max: 3, on: [timeout, outcome_unknown]}
    timeout: 10s
  ship:
    uses: shop/ship
    wait_for: charge
    with:
      reservation: ${{ steps.reserve.id }}
      address: ${{ inputs.address }}
return:
  cents: ${{ steps.charge.cents }}
  shipment: ${{ steps.ship.id }}
