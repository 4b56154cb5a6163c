workflow: ./workflow.yaml
mocks:
  start: {result: {body: {id: e1}}}
  poll[*]/ask: {result: {body: {percent: 10}}}
tests:
  - name: stops asking once it is done
    mocks:
      poll[2]/ask: {result: {body: {percent: 100}}}
    expect:
      result: {polls: 3, percent: 100}
  - name: deletes an export that never finishes
    expect:
      errors: [{step: give_up, message: The export is only 10% done}]
      undone: [start]
