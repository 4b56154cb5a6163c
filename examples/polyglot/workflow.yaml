name: polyglot
description: Passes a greeting through five languages.
plugins:
  rust: ./rust/plugin.wasm
  python: ./python/plugin.wasm
  js: ./js/plugin.wasm
  go: ./go/plugin.wasm
  c: ./c/plugin.wasm
inputs:
  name: string
  regret: {type: boolean, default: false}
steps:
  rust:
    uses: rust/greet
    with:
      name: ${{ inputs.name }}
  python:
    uses: python/greet
    with:
      name: ${{ steps.rust }}
  js:
    uses: js/greet
    with:
      name: ${{ steps.python }}
  go:
    uses: go/greet
    with:
      name: ${{ steps.js }}
  c:
    uses: c/greet
    with:
      name: ${{ steps.go }}
  reconsider:
    wait_for: c
    when: ${{ inputs.regret }}
    flunk: that was too much
return: ${{ steps.c }}
