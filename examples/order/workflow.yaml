name: order
description: Places an order, out of three smaller workflows.
context:
  api: http://127.0.0.1:8700
inputs:
  user: {type: integer, minimum: 1}
  lines:
    type: array
    default: [{sku: tea, quantity: 2}, {sku: mug, quantity: 1}]
steps:
  user:
    compose: ./user.yaml
    with:
      id: ${{ inputs.user }}
  inventory:
    compose: ./inventory.yaml
    with:
      lines: ${{ inputs.lines }}
  payment:
    compose: ./payment.yaml
    with:
      payer: ${{ steps.user }}
      cents: ${{ steps.inventory.cents }}
  ship:
    uses: http/post
    wait_for: payment
    with:
      url: ${{ context.api }}/shipments
      json:
        reservations: ${{ steps.inventory.reservations }}
        address: ${{ steps.user.address }}
    undo:
      uses: http/delete
      with:
        url: ${{ context.api }}/shipments/${{ result.body.id | segment }}
return:
  customer: ${{ steps.user.name }}
  cents: ${{ steps.inventory.cents }}
  method: ${{ steps.payment }}
