inputs: {name: string}
steps:
  greet:
    collect: Hello {{ inputs.name }}, from ${{ run.id }}
    when: "{{ inputs.name }}"
  each:
    map:
      source: "{{ steps.greet }}"
      steps:
        show: {debug: "{{item}}"}
  for_the_mail_service:
    collect: Hello {{ first_name }}, {{ item.count }}
  skipped:
    collect: 1
    when: inputs.name == 'Ada'
return: done
