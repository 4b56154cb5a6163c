name: user
description: Gives a user who may place orders.
inputs:
  id: integer
steps:
  fetch:
    uses: http/get
    with:
      url: ${{ context.api }}/users/${{ inputs.id | segment }}
  refuse:
    when: ${{ steps.fetch.body.suspended }}
    flunk: The account of ${{ steps.fetch.body.name }} is suspended
return: ${{ steps.fetch.body }}
