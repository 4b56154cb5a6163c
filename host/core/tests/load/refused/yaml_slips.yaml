steps:
  a: {collect: 0x100000000000000000}
  b: {collect: .inf}
  a: {collect: 2}
  c: {collect: !env HOME}
  d: {<<: 5, collect: 1}
