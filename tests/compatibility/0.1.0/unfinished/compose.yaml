plugins: {kit: kit.wasm}
inputs: {name: string, lock: string}
lock: ${{ inputs.lock }}
steps:
  first:
    uses: kit/effect
    with: {dir: '/ledger/${{ inputs.name }}'}
  body:
    wait_for: first
    compose: child.yaml
    with: {name: '${{ inputs.name }}'}
  last:
    wait_for: body
    uses: kit/effect
    with: {dir: '/ledger/${{ inputs.name }}'}
return: ${{ steps.body }}
