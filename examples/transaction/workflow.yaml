name: transaction
description: Moves money between two accounts, wholly or not at all.
plugins:
  bank: ./plugin.wasm
context:
  bank: http://127.0.0.1:8700
inputs:
  cents: {type: integer, minimum: 1}
steps:
  transfer:
    with:
      bank: ${{ context.bank }}
    around:
      uses: bank/transaction
      steps:
        credit:
          uses: http/post
          with:
            url: ${{ args.transaction }}/entries
            json: {account: savings, cents: "${{ inputs.cents }}"}
        debit:
          uses: http/post
          wait_for: credit
          with:
            url: ${{ args.transaction }}/entries
            json: {account: current, cents: "${{ -inputs.cents }}"}
      return: ${{ steps.debit.body }}
