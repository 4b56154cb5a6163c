workflow: ./workflow.yaml
mocks:
  draft: {result: {path: /site/drafts/notice.txt}}
  publish: {result: published}
tests:
  - name: leaves the result as it is
    context: {user: ada}
    expect: {result: published}
  - name: refuses a run that names no user
    expect:
      errors: [{code: anonymous}]
      ran: []
