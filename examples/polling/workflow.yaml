name: polling
description: Starts an export, and asks how far it is until it is done.
context:
  api: http://127.0.0.1:8700
inputs:
  patience: {type: integer, minimum: 1, default: 10, description: How often to ask.}
steps:
  start:
    uses: http/post
    with:
      url: ${{ context.api }}/exports
      json: {table: orders}
    undo:
      uses: http/delete
      with:
        url: ${{ context.api }}/exports/${{ result.body.id | segment }}
  poll:
    with: {polls: 0}
    recurse:
      steps:
        pause:
          sleep: ${{ 100 * 2 ** args.polls }}ms
        ask:
          uses: http/get
          wait_for: pause
          with:
            url: ${{ context.api }}/exports/${{ steps.start.body.id | segment }}
      return:
        polls: ${{ args.polls + 1 }}
        percent: ${{ steps.ask.body.percent }}
      until: ${{ result.percent == 100 or result.polls == inputs.patience }}
  give_up:
    when: ${{ steps.poll.percent < 100 }}
    flunk: The export is only ${{ steps.poll.percent }}% done
return: ${{ steps.poll }}
