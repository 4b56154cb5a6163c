name: hello
description: Greets someone.
inputs:
  name: {type: string, minLength: 1, default: world}
steps:
  greeting:
    collect: Hello, ${{ inputs.name }}!
