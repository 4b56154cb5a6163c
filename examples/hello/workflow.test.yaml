workflow: ./workflow.yaml
tests:
  - name: greets the world
    expect: {result: "Hello, world!"}
  - name: greets by name
    inputs: {name: Zoë}
    expect: {result: "Hello, Zoë!"}
