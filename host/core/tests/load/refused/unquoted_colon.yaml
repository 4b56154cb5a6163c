steps:
  pair:
    collect: ${{ {'id': run.id} }}
