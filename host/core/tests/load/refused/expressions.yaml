context: {user: "${{ run.id }}"}
steps:
  a:
    collect:
      - ${{ 1 + }}
      - ${{ run.id && true }}
      - ${{ run.id
      - ${{ }}
      - ${{ run.id | uper }}
      - ${{ run.id is not defind }}
      - ${{ now() }}
      - ${{ 'unclosed }}
  b:
    collect: 1
    when: ${{ run.id }} == 'x'
  c:
    collect: 1
    when: |
      ${{ false }}
  d:
    template: |
      Dear {{ name }},
      {% if late %}sorry{% endfor %}
  e:
    template: Run {{ steps.a }}
