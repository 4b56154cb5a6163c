steps:
  "\e[2Jwiped": {collect: 1}
  a: {collect: 1, "line\nbreak\u202e": 2}
