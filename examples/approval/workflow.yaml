name: approval
description: Files an expense claim, and pays it if a person approves.
inputs:
  claim: {type: integer, minimum: 1}
  cents: {type: integer, minimum: 1}
  wait: {type: string, default: 3d, description: How long the decision may take.}
steps:
  file:
    uses: file/write
    with:
      path: /data/out/pending/${{ inputs.claim | filename }}.json
      content:
        cents: ${{ inputs.cents }}
  decision:
    wait_for: file
    interrupt:
      correlation_id: claim-${{ inputs.claim }}
      timeout: ${{ inputs.wait }}
      schema:
        type: object
        required: [approved, by]
        properties:
          approved: {type: boolean}
          by: {type: string}
  refuse:
    when: ${{ not steps.decision.approved }}
    flunk: ${{ steps.decision.by }} refused the claim
  pay:
    uses: file/move
    wait_for: refuse
    with:
      from: ${{ steps.file.path }}
      to: /data/out/paid/${{ inputs.claim | filename }}.json
return:
  paid: ${{ inputs.cents }}
  approved_by: ${{ steps.decision.by }}
