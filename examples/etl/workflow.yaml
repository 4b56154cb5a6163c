name: etl
description: Cleans and enriches a CSV of users, and loads it into a warehouse and a CRM.
plugins:
  # These are called for each row, so keep their instances warm.
  http: {reuse: run}
  jsonl: {reuse: run}
context:
  api: http://127.0.0.1:8700
inputs:
  file: {type: string, default: users.csv}
steps:
  sample:
    uses: csv/read
    with:
      <<: &source
        path: /data/${{ inputs.file | filename }}
        columns: [id, name, email, country]
        types: {id: integer}
      limit: 100
  quality:
    when: ${{ steps.sample.items | selectattr('email') | list | length <= steps.sample.items | length / 2 }}
    flunk: Half or more of the first rows have no email address, so this may be the wrong file
  staging:
    uses: file/touch
    wait_for: quality
    with:
      path: /data/out/${{ run.id }}/clean.jsonl

  # The file is read a page at a time and no result is kept, so it need not fit in memory.
  transform:
    map:
      pages: {uses: csv/read, with: *source}
      concurrency: 8
      keep: false
      steps:
        clean:
          collect:
            id: ${{ item.id }}
            name: ${{ item.name | trim }}
            email: ${{ item.email | trim | lower }}
            country: ${{ item.country | trim | upper }}
        enrich:
          uses: http/get
          with:
            url: ${{ context.api }}/countries
            query: {code: "${{ steps.clean.country }}"}
            accept: [404]
          retry: {max: 5, on: [http_503, connection, timeout]}
          timeout: 10s
        problem:
          collect: >-
            ${{ 'no email address' if '@' not in steps.clean.email
            else 'unknown country' if steps.enrich.status == 404 }}
        reject:
          when: ${{ steps.problem }}
          uses: csv/write
          with:
            path: /data/out/${{ run.id }}/rejects.csv
            row: ${{ dict(item, problem=steps.problem) }}
        keep:
          when: ${{ not steps.problem }}
          uses: jsonl/write
          with:
            path: ${{ steps.staging.path }}
            row: ${{ dict(steps.clean, currency=steps.enrich.body.currency) }}

  # The two loads run side by side. If either fails, both are undone.
  warehouse:
    wait_for: transform
    map:
      pages: &batches
        uses: jsonl/read
        with:
          path: ${{ steps.staging.path }}
          chunk: 500
      steps:
        append:
          uses: csv/write
          with:
            path: /data/out/warehouse.csv
            rows: ${{ item }}
      return: ${{ steps.append.rows }}
  crm:
    wait_for: transform
    map:
      pages: *batches
      keep: false
      steps:
        upload:
          uses: http/post
          with:
            url: ${{ context.api }}/imports
            json: {contacts: "${{ item }}"}
          retry: {max: 5, on: [http_503, timeout, outcome_unknown]}
          undo:
            uses: http/delete
            with:
              url: ${{ args.url }}/${{ result.body.id | segment }}

  counts:
    wait_for: crm
    collect:
      read: ${{ steps.transform }}
      loaded: ${{ steps.warehouse | sum }}
      rejected: ${{ steps.transform - steps.warehouse | sum }}
  report:
    uses: file/write
    with:
      path: /data/out/${{ run.id }}/report.txt
      content: |
        Read ${{ steps.counts.read }} rows of ${{ inputs.file }}.
        Loaded ${{ steps.counts.loaded }}, and rejected ${{ steps.counts.rejected }}.
return: ${{ dict(steps.counts, report=steps.report.path) }}
