plugins: {kit: kit.wasm}
schedule: {cron: '* * * * * *', overlap: queue}
steps:
  ask:
    interrupt: {}
  note:
    wait_for: ask
    uses: kit/effect
    with: {dir: /ledger/tick, value: '${{ context.scheduled_at }}'}
