name: audit
description: Publishes a notice, and leaves a trail of who did it and what happened.
plugins:
  # Each plugin sees only its own folder, so no step can rewrite the trail.
  audit:
    source: ./plugin.wasm
    reuse: run
    allow: {dirs: [trail]}
  file:
    allow: {dirs: [site]}
middleware:
  - {init: audit/open, event: audit/note, complete: audit/close, error: audit/alarm}
inputs:
  text: {type: string, default: The shop is closed on Monday.}
steps:
  draft:
    uses: file/write
    with:
      path: /site/drafts/notice.txt
      content: ${{ inputs.text }}
  publish:
    uses: file/move
    with:
      from: ${{ steps.draft.path }}
      to: /site/notice.txt
      overwrite: true
