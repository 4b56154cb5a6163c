steps:
  none: {uses: shop/reserve}
  typo:
    uses: shop/reserve
    with: {sk: A1}
  wrong:
    uses: shop/reserve
    with:
      sku: 1234
      quantity: ${{ 2 }} boxes
      tags: ["${{ run.id }}", fragile]
  pages:
    map:
      pages: {uses: shop/list}
