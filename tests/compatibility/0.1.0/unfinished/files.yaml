inputs: {name: string}
steps:
  replace:
    uses: file/write
    with: {path: '/data/${{ inputs.name }}/text', content: new text}
  add:
    wait_for: replace
    uses: file/append
    with: {path: '/data/${{ inputs.name }}/lines', content: one more}
  ask:
    wait_for: add
    interrupt: {correlation_id: '${{ inputs.name }}'}
  refuse:
    when: ${{ steps.ask.fail is defined }}
    flunk: asked to fail
  reveal:
    wait_for: refuse
    uses: file/write
    with: {path: '/data/${{ inputs.name }}/word', content: '${{ secrets.WORD }}'}
