plugins: {kit: kit.wasm}
inputs: {name: string, lock: string}
lock: ${{ inputs.lock }}
steps:
  first:
    uses: kit/effect
    with: {dir: '/ledger/${{ inputs.name }}'}
  body:
    wait_for: first
    switch:
      on: ${{ steps.first }}
      cases:
        - {equals: other, return: 0}
        - equals: first
          steps:
            before:
              uses: kit/effect
              with: {dir: '/ledger/${{ inputs.name }}'}
            ask:
              wait_for: before
              when: ${{ true }}
              else: {}
              interrupt: {correlation_id: '${{ inputs.name }}'}
            flaky:
              uses: kit/script
              with: {run: '${{ steps.ask.flaky | default([]) }}'}
              retry: {on: [failed], delay: 1h}
            slow:
              wait_for: flaky
              uses: kit/effect
              with:
                dir: /ledger/${{ inputs.name }}
                after_ms: ${{ steps.ask.run_ms | default(0) }}
                undo_ms: ${{ steps.ask.undo_ms | default(0) }}
            once:
              wait_for: slow
              when: ${{ steps.ask.once_ms is defined }}
              uses: kit/effect
              once: true
              with: {dir: '/ledger/${{ inputs.name }}', after_ms: '${{ steps.ask.once_ms }}'}
            guarded:
              wait_for: once
              when: ${{ steps.ask.guarded_ms is defined }}
              uses: kit/guarded_effect
              once: true
              with: {dir: '/ledger/${{ inputs.name }}', after_ms: '${{ steps.ask.guarded_ms }}'}
            after:
              wait_for: guarded
              uses: kit/effect
              with: {dir: '/ledger/${{ inputs.name }}', fail: '${{ steps.ask.fail is defined }}'}
  last:
    wait_for: body
    uses: kit/effect
    with: {dir: '/ledger/${{ inputs.name }}'}
return: ${{ steps.body }}
