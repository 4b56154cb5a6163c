steps:
  greet:
    collect: “Hello”
  compare:
    collect: ${{ run.id == ‘abc’ }}
  fine:
    collect: “Hello,” she said
