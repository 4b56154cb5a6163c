plugins: {kit: kit.wasm}
inputs: {name: string, lock: string}
lock: ${{ inputs.lock }}
steps:
  first:
    uses: kit/effect
    with: {dir: '/ledger/${{ inputs.name }}'}
  body:
    wait_for: first
    spawn: child.yaml
    with: {name: '${{ inputs.name }}'}
  end:
    wait_for: body
    interrupt: {correlation_id: '${{ inputs.name }}-end'}
  last:
    uses: kit/effect
    with: {dir: '/ledger/${{ inputs.name }}', fail: '${{ steps.end.fail is defined }}'}
return: ${{ steps.last }}
