inputs: {url: string}
steps:
  fetch:
    uses: http/get
    with: {url: ${{ inputs.url }}}
