# Every key of the format.
name: everything
description: One of each
plugins:
  shop: ./plugins/../shop.wasm
  billing:
    source: oci://registry.example.com/billing:1
    reuse: tenant
    allow: {http: ["https://pay.example.com"], secrets: [PAY_TOKEN], dirs: ["out:ro"], services: [ledger]}
inputs:
  sku: string
  anything:
  quantity: {type: integer, minimum: 1, default: 1, description: How many}
  card: {type: string, sensitive: true, transform: "${{ value | trim }}"}
context: {region: eu}
middleware:
  - {init: shop/note, complete: shop/note, error: shop/note, halt: shop/note, event: shop/note}
concurrency: 8
deadline: 1h30m
lock: order-${{ inputs.sku }}
steps:
  reserve:
    description: Holds the stock
    uses: shop/reserve
    with:
      sku: ${{ inputs.sku }}
      quantity: ${{ inputs.quantity }}
    undo_retry: 2
    may_use: [http]
  charge:
    uses: billing/charge
    with:
      cents: ${{ steps.reserve.unit_price * inputs.quantity }}
    options: {token: "${{ secrets.PAY_TOKEN }}"}
    retry: {max: 5, on: [busy], backoff: linear, delay: 200ms, max_delay: 2, jitter: false}
    timeout: 10s
    once: true
    async: false
    undo:
      uses: http/delete
      with: {url: "https://pay.example.com/${{ result.id }}", key: "${{ secrets.REFUND_KEY }}"}
      options: {}
      timeout: 1m
    compensate:
      uses: http/post
      with: {cents: "${{ args.cents }}", why: "${{ error.code }}"}
      recover: ${{ result.body }}
  kept: {uses: shop/reserve, with: {sku: A1}, undo: false}
  total:
    collect: ["${{ steps.charge.id }}", "${{ run.id }}", "${{ context.region }}"]
    when: ${{ inputs.quantity > 1 }}
    else: []
  letter:
    template: "Dear {{ name }}, that is ${{ price }}"
    with: {name: Ada, price: 5}
    escape: html
  log: {debug: "${{ steps.letter }}", level: notice}
  refuse: {flunk: Sold out, with: {sku: "${{ inputs.sku }}"}, when: false}
  pause: {sleep: 5m, wait_for: [log, total]}
  approve:
    interrupt: {correlation_id: "order-${{ run.id }}", schema: {type: boolean}, timeout: 2d, default: false}
  route:
    switch:
      on: ${{ steps.approve }}
      cases:
        - equals: true
          steps:
            note: {uses: shop/note}
        - when: ${{ value is none }}
          return: ${{ steps.total }}
      default:
        steps:
          give_up: {flunk: Not approved}
  ship:
    map:
      source: ${{ steps.reserve.parcels }}
      as: parcel
      concurrency: 4
      ordered: false
      on_error: collect
      keep: false
      steps:
        label: {uses: shop/note, with: {to: "${{ parcel.to }}", number: "${{ index }}"}}
      return: ${{ steps.label.id }}
    retry: 1
    compensate: {recover: []}
  rows:
    map:
      pages: {uses: shop/list, with: {table: orders}, options: {}, retry: 2, timeout: 5s}
      batch_size: 500
      return: ${{ item.id }}
  receipt:
    compose: ./parts/receipt.yaml
    with: {id: "${{ steps.charge.id }}"}
  audit:
    spawn: parts/receipt.yaml
    with: {id: audit}
  poll:
    with: {ready: false}
    recurse:
      steps:
        ask: {uses: http/get, with: "${{ args }}"}
      until: ${{ result.ready }}
      max_iterations: 10
  session:
    with: {sku: B2}
    group:
      before: shop/reserve
      steps:
        work: {collect: "${{ args }}"}
      after: shop/note
  atomic:
    with: {isolation: serializable}
    timeout: 30s
    around:
      uses: shop/transaction
      steps:
        write: {uses: shop/post, with: {transaction: "${{ args.id }}"}}
return: ${{ steps.charge.id }}
