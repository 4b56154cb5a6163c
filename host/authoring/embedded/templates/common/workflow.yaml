name: visit
plugins:
  greeter: ./plugin.wasm
inputs:
  name: string
steps:
  greet:
    uses: greeter/greet
    with:
      name: ${{ inputs.name }}
  announce:
    debug: ${{ steps.greet }}
return: ${{ steps.greet }}
