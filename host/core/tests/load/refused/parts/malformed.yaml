steps: {a: [1, 2}
