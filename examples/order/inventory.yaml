name: inventory
description: Reserves every line of an order, and adds up the price.
inputs:
  lines:
    type: array
    minItems: 1
    items: {type: object, required: [sku, quantity]}
steps:
  lines:
    map:
      source: ${{ inputs.lines }}
      concurrency: 4
      steps:
        reserve:
          uses: http/post
          with:
            url: ${{ context.api }}/reservations
            json: ${{ item }}
          undo:
            uses: http/delete
            with:
              url: ${{ context.api }}/reservations/${{ result.body.id | segment }}
      return: ${{ steps.reserve.body }}
return:
  reservations: ${{ steps.lines | map(attribute='id') | list }}
  cents: ${{ steps.lines | map(attribute='cents') | sum }}
