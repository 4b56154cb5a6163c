steps:
  fetch:
    uses: http/get
  	with: {}
