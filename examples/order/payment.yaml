name: payment
description: Charges the payer's card, or sends an invoice if there is none. Gives the method.
inputs:
  payer: object
  cents: {type: integer, minimum: 1}
steps:
  method:
    switch:
      cases:
        - when: ${{ inputs.payer.card }}
          steps:
            charge:
              uses: http/post
              with:
                url: ${{ context.api }}/charges
                json:
                  card: ${{ inputs.payer.card }}
                  cents: ${{ inputs.cents }}
              undo:
                uses: http/delete
                with:
                  url: ${{ context.api }}/charges/${{ result.body.id | segment }}
          return: ${{ 'card' }}
      default:
        steps:
          invoice:
            uses: http/post
            with:
              url: ${{ context.api }}/invoices
              json:
                to: ${{ inputs.payer.name }}
                cents: ${{ inputs.cents }}
            undo:
              uses: http/delete
              with:
                url: ${{ context.api }}/invoices/${{ result.body.id | segment }}
        return: ${{ 'invoice' }}
