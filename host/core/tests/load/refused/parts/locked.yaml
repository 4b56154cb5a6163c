inputs: {amount: integer, currency: string, account: string}
lock: ledger
steps: {}
