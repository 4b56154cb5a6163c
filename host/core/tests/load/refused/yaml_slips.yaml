steps:
  a: {collect: 18446744073709551616}
  b: {collect: .inf}
  a: {collect: 2}
  c: {collect: !env HOME}
  d: {<<: 5, collect: 1}
