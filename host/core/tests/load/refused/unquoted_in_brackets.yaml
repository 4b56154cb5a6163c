steps:
  pair:
    collect: [1, ${{ run.id }}]
