//! The workflows of the unfinished runs.

use super::cases::Body;

/// The secret `WORD`.
pub const WORD: &str = "open sesame";

/// What a file holds before `files.yaml` writes over it.
pub const OLD_TEXT: &str = "old text\n";

/// Every body has these steps. It waits at `ask` if TURN holds, and the payload says what follows.
const STEPS: &str = "\
before:
  uses: kit/effect
  with: {dir: '/ledger/${{ inputs.name }}'}
ask:
  wait_for: before
  when: ${{ TURN }}
  else: {}
  interrupt: {correlation_id: '${{ inputs.name }}'}
flaky:
  uses: kit/script
  with: {run: '${{ steps.ask.flaky | default([]) }}'}
  retry: {on: [failed], delay: 1h}
slow:
  wait_for: flaky
  uses: kit/effect
  with:
    dir: /ledger/${{ inputs.name }}
    after_ms: ${{ steps.ask.run_ms | default(0) }}
    undo_ms: ${{ steps.ask.undo_ms | default(0) }}
once:
  wait_for: slow
  when: ${{ steps.ask.once_ms is defined }}
  uses: kit/effect
  once: true
  with: {dir: '/ledger/${{ inputs.name }}', after_ms: '${{ steps.ask.once_ms }}'}
guarded:
  wait_for: once
  when: ${{ steps.ask.guarded_ms is defined }}
  uses: kit/guarded_effect
  once: true
  with: {dir: '/ledger/${{ inputs.name }}', after_ms: '${{ steps.ask.guarded_ms }}'}
after:
  wait_for: guarded
  uses: kit/effect
  with: {dir: '/ledger/${{ inputs.name }}', fail: '${{ steps.ask.fail is defined }}'}";

const MAIN: &str = "\
plugins: {kit: kit.wasm}
inputs: {name: string, lock: string}
lock: ${{ inputs.lock }}
steps:
  first:
    uses: kit/effect
    with: {dir: '/ledger/${{ inputs.name }}'}
  body:
    wait_for: first
    BODY
  ENDING";

const ENDING: &str = "\
last:
  wait_for: body
  uses: kit/effect
  with: {dir: '/ledger/${{ inputs.name }}'}";

/// A run does not wait for one that it spawns, so `end` keeps it unfinished.
const SPAWN_ENDING: &str = "\
end:
  wait_for: body
  interrupt: {correlation_id: '${{ inputs.name }}-end'}
last:
  uses: kit/effect
  with: {dir: '/ledger/${{ inputs.name }}', fail: '${{ steps.end.fail is defined }}'}";

const CHILD: &str = "\
plugins: {kit: kit.wasm}
inputs: {name: string}
steps:
  STEPS";

/// Its undos need the notes that `file` saved, and what follows `ask` needs the secret.
const FILES: &str = "\
inputs: {name: string}
steps:
  replace:
    uses: file/write
    with: {path: '/data/${{ inputs.name }}/text', content: new text}
  add:
    wait_for: replace
    uses: file/append
    with: {path: '/data/${{ inputs.name }}/lines', content: one more}
  ask:
    wait_for: add
    interrupt: {correlation_id: '${{ inputs.name }}'}
  refuse:
    when: ${{ steps.ask.fail is defined }}
    flunk: asked to fail
  reveal:
    wait_for: refuse
    uses: file/write
    with: {path: '/data/${{ inputs.name }}/word', content: '${{ secrets.WORD }}'}
";

/// Each tick's run waits, and holds the next tick back.
const TICK: &str = "\
plugins: {kit: kit.wasm}
schedule: {cron: '* * * * * *', overlap: queue}
steps:
  ask:
    interrupt: {}
  note:
    wait_for: ask
    uses: kit/effect
    with: {dir: /ledger/tick, value: '${{ context.scheduled_at }}'}
";

/// Puts `lines` in place of the line that is just `mark`, with that line's indentation.
fn fill(text: &str, mark: &str, lines: &str) -> String {
    let fill_line = |line: &str| match line.strip_suffix(mark) {
        Some(margin) => Vec::from_iter(lines.lines().map(|new| format!("{margin}{new}\n"))),
        None => vec![format!("{line}\n")],
    };
    text.lines().flat_map(fill_line).collect()
}

fn main(body: Body) -> String {
    let (turn, definition) = match body {
        Body::List => (
            "index == 1",
            "map:\n  source: [a, b, c]\n  concurrency: 2\n  steps:\n    STEPS",
        ),
        Body::Pages => (
            "item == 1",
            "map:\n  pages: {uses: kit/pages, with: {total: 3}}\n  batch_size: 2\n  steps:\n    STEPS",
        ),
        Body::Switch => (
            "true",
            "switch:\n  on: ${{ steps.first }}\n  cases:\n    - {equals: other, return: 0}\n    \
             - equals: first\n      steps:\n        STEPS",
        ),
        Body::Recurse => (
            "args.turn == 1",
            "with: {turn: 0}\nrecurse:\n  until: ${{ result.turn == 3 }}\n  \
             return: {turn: '${{ args.turn + 1 }}'}\n  steps:\n    STEPS",
        ),
        Body::Group => (
            "args.asks",
            "with: {asks: true}\ngroup:\n  before: kit/noop_undoable\n  after: kit/noop_undoable\n  \
             steps:\n    STEPS",
        ),
        Body::Around => (
            "args.index == 1",
            "with: {times: 3}\naround:\n  uses: kit/wrap\n  steps:\n    STEPS",
        ),
        Body::Compose => (
            "",
            "compose: child.yaml\nwith: {name: '${{ inputs.name }}'}",
        ),
        Body::Spawn => ("", "spawn: child.yaml\nwith: {name: '${{ inputs.name }}'}"),
        Body::Boundary => (
            "true",
            "retry: {on: [busy], delay: 1h}\ncompensate: {recover: recovered}\n\
             group:\n  steps:\n    STEPS",
        ),
    };
    let definition = fill(definition, "STEPS", &STEPS.replace("TURN", turn));
    let (ending, result) = match body {
        Body::Spawn => (SPAWN_ENDING, "last"),
        _ => (ENDING, "body"),
    };
    let text = fill(&fill(MAIN, "BODY", &definition), "ENDING", ending);
    format!("{text}return: ${{{{ steps.{result} }}}}\n")
}

/// The name and text of each file.
pub fn all() -> Vec<(String, String)> {
    let child = fill(CHILD, "STEPS", &STEPS.replace("TURN", "true"));
    let others = [
        ("child".into(), child),
        ("files".into(), FILES.into()),
        ("tick".into(), TICK.into()),
    ];
    Body::ALL
        .map(|body| (body.name(), main(body)))
        .into_iter()
        .chain(others)
        .map(|(name, text)| (format!("{name}.yaml"), text))
        .collect()
}
