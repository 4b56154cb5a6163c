name: fetches
description: Joins a product, its stock and an exchange rate in a quote.
context:
  api: http://127.0.0.1:8700
inputs:
  sku: {type: string, pattern: "^[a-z]+$", default: tea}
  currency: {enum: [EUR, GBP, USD], default: EUR}
steps:
  product:
    uses: http/get
    with:
      url: ${{ context.api }}/products/${{ inputs.sku | segment }}
  stock:
    uses: http/get
    with:
      url: ${{ context.api }}/stock/${{ inputs.sku | segment }}
  rate:
    uses: http/get
    with:
      url: ${{ context.api }}/rates/${{ inputs.currency | segment }}
  quote:
    collect:
      name: ${{ steps.product.body.name }}
      available: ${{ steps.stock.body.available }}
      cents: ${{ (steps.product.body.cents * steps.rate.body.per_usd) | round | int }}
      currency: ${{ inputs.currency }}
