workflow: ./workflow.yaml
mocks:
  sample: &page
    result:
      next: null
      items:
        - {id: 1, name: Ada, email: ada@example.com, country: gb}
        - {id: 2, name: Alan, email: alan.example.com, country: gb}
  staging: {result: {path: /data/out/clean.jsonl}}
  transform/(page 0): *page
  transform[*]/enrich: {result: {status: 200, body: {currency: GBP}}}
  transform[0]/keep: {result: {}}
  transform[1]/reject: {result: {}}
  warehouse/(page 0): &batch {result: {next: null, items: [[{id: 1}]]}}
  warehouse[0]/append: {result: {rows: 1}}
  crm/(page 0): *batch
  crm[0]/upload: {result: {body: {id: i1}}}
tests:
  - name: counts what was loaded and rejected
    mocks:
      report: {result: {path: report.txt}}
    expect:
      result: {read: 2, loaded: 1, rejected: 1, report: report.txt}
  - name: refuses a file with no email addresses
    mocks:
      sample: {result: {items: [{email: ""}]}}
    expect:
      errors: [{step: quality, code: flunk}]
      ran: [sample, quality]
  - name: a failed report undoes both loads
    mocks:
      report: {fail: disk_full}
    expect:
      errors: [{step: report}]
      undone:
        - crm[0]/upload
        - warehouse[0]/append
        - transform[0]/keep
        - transform[1]/reject
        - staging
