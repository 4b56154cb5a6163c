Name: checkout
inputs:
  card: {type: String, Sensitive: true}
steps:
  fetch:
    Uses: http/get
  again:
    uses: HTTP/get
    waitFor: Fetch
  last:
    uses: http/Get
    wait_for: Fetch
