steps:
  a: {collect: "${{ steps.c }}"}
  b: {collect: "${{ steps.a }}"}
  c: {collect: 1, wait_for: b}
  book:
    uses: http/post
    undo:
      uses: http/delete
      with: {id: "${{ steps.book.id }}"}
  outer:
    map:
      source: [1]
      steps:
        inner: {collect: "${{ steps.later }}"}
  later: {collect: "${{ steps.outer }}"}
