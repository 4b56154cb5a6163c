plugins:
  old: ./broken.wasm
  web: https://example.com/web.wasm
  billing: {source: billing.wasm, allow: {secrets: [PAY_TOKEN]}}
steps:
  a: {uses: old/anything}
  b: {uses: biling/charge}
  c: {uses: billing/chrage}
  d: {uses: billing/charge, with: {key: "${{ secrets.ADMIN_KEY }}"}}
  e: {uses: warehouse/pick}
