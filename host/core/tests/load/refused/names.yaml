inputs:
  quantity: {transform: "${{ steps.reserve }}"}
steps:
  reserve: {collect: "${{ inputs.quantty }}"}
  fetch-user: {collect: "${{ step.reserve }}"}
  a:
    collect:
      typo: ${{ steps.resrve.id }}
      hyphen: ${{ steps.fetch-user.name }}
      computed: ${{ steps[inputs.quantity] }}
      bare: ${{ quantity * 2 }}
      outside: ${{ item }}
      run: ${{ run.started }}
      secret: ${{ secrets.TOKEN }}
  b:
    wait_for: [zebra, "${{ steps.a }}"]
    group:
      steps:
        inside: {collect: 1}
    compensate: {recover: "${{ result }}"}
return: ${{ steps.inside }}
