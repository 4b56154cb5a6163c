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
  greet_the_rest:
    uses: greeter/greet
    wait_for: greet
    with:
      name: everyone else
return: ${{ steps.greet }}
