concurrency: 0
deadline: soon
steps:
  nothing: {description: Forgot the point}
  both: {uses: http/get, collect: 1}
  short: http/get
  habits:
    uses: http/get
    needs: nothing
    retry: {max: -1, backoff: exponentail, jitter: "no"}
    timeout: ${{ run.id }}
    undo: true
    else: 0
  bare: {uses: get}
  timed: {collect: 1, timeout: 5s}
  outdented:
    map:
      source: [1]
      retry: 2
      as: index
    concurrency: 4
  endless:
    recurse: {steps: [{collect: 1}]}
  a/b: {collect: 1}
  choice:
    switch:
      cases:
        - {equals: 1, when: true}
  idle: {uses: http/get, compensate: {with: {}}}
