steps:
  greet:
    collect: {to: “${{ run.id }}”}
