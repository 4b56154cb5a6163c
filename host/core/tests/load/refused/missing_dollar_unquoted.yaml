steps:
  id:
    collect: {{ run.id }}
