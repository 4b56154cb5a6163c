steps:
  a:
    collect: "hello
  b:
    collect: 2
