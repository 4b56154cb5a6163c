name: quickstart
description: Turns orders into invoices, a ledger and a summary.
steps:
  orders:
    uses: csv/read
    with:
      path: /data/orders.csv
      types: {cents: integer}

  # `invoices` and `ledger` do not mention each other, so they run side by side.
  invoices:
    map:
      source: ${{ steps.orders.items }}
      as: order
      concurrency: 4
      steps:
        write:
          uses: file/write
          with:
            path: /data/out/invoices/${{ order.order | filename }}.txt
            content: |
              Invoice ${{ order.order }} for ${{ order.customer }}
              ${{ order.item }}: ${{ '%.2f' | format(order.cents / 100) }}
  ledger:
    uses: csv/write
    with:
      path: /data/out/ledger.csv
      rows: ${{ steps.orders.items }}

  totals:
    collect:
      invoices: ${{ steps.invoices | length }}
      cents: ${{ steps.orders.items | map(attribute='cents') | sum }}
  summary:
    uses: file/write
    wait_for: ledger
    with:
      path: /data/out/summary.json
      content: ${{ steps.totals }}
return: ${{ steps.totals }}
