//! A damaged journal is refused, and never brings down the process that replays it.
//!
//! A line that is not a record stands for one that answers an open command, since chance alone would
//! never get far into a run.

#![no_main]

use std::sync::{Arc, LazyLock};

use backstitch_core::load::{Catalog, Draft, StepInfo};
use backstitch_core::plan::Plan;
use backstitch_core::{Failure, Json};
use backstitch_machine::{
    Addressee, Command, Evaluation, Event, Machine, Outcome, Record, Redactor, Reply, Returned,
    Rules, Setup, Ticket,
};

const WORKFLOW: &str = "
middleware: [{init: p/step, error: p/step}]
deadline: 1m
steps:
  first: {uses: p/step, retry: 2, once: true}
  each:
    map:
      pages: {uses: p/step}
      on_error: collect
      steps: {one: {uses: p/step, with: {n: '${{ item + 1 }}'}}}
  again: {recurse: {max_iterations: 2, steps: {nap: {sleep: 1s}}}}
  grouped: {retry: 1, group: {before: p/step, steps: {text: {template: hi}}}}
  wrapped:
    around: {uses: p/step, steps: {ask: {interrupt: {correlation_id: id, timeout: 9s}}}}
";

static PLAN: LazyLock<Arc<Plan>> = LazyLock::new(|| {
    let draft = Draft::parse("main.yaml", |_| Ok(WORKFLOW.into())).unwrap();
    let step = StepInfo {
        can_undo: true,
        can_compensate: true,
        ..StepInfo::new("step")
    };
    let mut catalog = Catalog::default();
    catalog.insert(draft.plugins()[0].id.clone(), Ok(vec![step]));
    draft.plan(&catalog).unwrap()
});

fn start() -> Machine {
    let setup = Setup {
        id: "run".into(),
        seed: "seed".into(),
        inputs: Json::empty_map(),
        context: Json::empty_map(),
        concurrency: None,
        fail_at: Vec::new(),
        max_value: 1 << 20,
        embedder_middleware: false,
        redactor: Redactor::default(),
        tags: Default::default(),
        rules: Rules::FIRST,
    };
    Machine::new(PLAN.clone(), setup)
}

/// A line is a kind of event, which command it answers, and a value.
fn shorthand(line: &[u8], open: &mut Vec<(Ticket, Command)>) -> Option<Event> {
    let ([kind, which], value) = line.split_first_chunk()?;
    let value = Json::parse(str::from_utf8(value).ok()?).unwrap_or_default();
    let failure = Failure::new("code", "message");
    let outcome = match kind {
        b'R' => {
            return Some(Event::Resume {
                max_iterations: None,
            });
        }
        b'V' => return Some(Event::Rules(Rules::LATEST)),
        b'Q' => return Some(Event::Queued(open.get(usize::from(*which))?.0)),
        b'A' => return Some(Event::Admitted(open.get(usize::from(*which))?.0)),
        b'T' => return Some(Event::Tick),
        b'H' => return Some(Event::Halt),
        b'O' => return Some(Event::CutOff),
        b'S' => return Some(Event::Suspend),
        b'C' => return Some(Event::Crashed),
        b'X' => return Some(Event::Cancel { reason: None }),
        b'U' => return Some(Event::Undo { skip: Vec::new() }),
        b'P' => return Some(Event::Payload(Addressee::Sole, value)),
        b'e' => Outcome::Expand(Json::Null, value.clone()),
        b'h' => Outcome::Halt(value.clone()),
        b'c' => Outcome::Recovered(value.clone()),
        b'r' => Outcome::Retry(None, None),
        b'f' => Outcome::Failed(failure),
        b'u' => Outcome::Unknown(failure),
        b'n' => Outcome::Refused(failure),
        b'b' => Outcome::RunBody(value.clone()),
        _ => Outcome::Done(value.clone()),
    };
    let (ticket, command) = open.remove(usize::from(*which).checked_rem(open.len())?);
    let reply = match command {
        Command::Call(call) => Reply::Returned(Returned::new(&call, outcome)),
        Command::Evaluate(Evaluation::Expressions(all), _) => {
            Reply::Evaluated(Ok(vec![value; all.len()]))
        }
        Command::Evaluate(..) => Reply::Evaluated(Ok(vec![value])),
        Command::Fetch(_) => Reply::Fetched(Vec::new(), value.is_truthy()),
        Command::List(_) => Reply::Listed(Vec::new()),
        Command::Listen(_) => Reply::Listening(value.is_null()),
    };
    Some(Event::Reply(ticket, reply))
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut run, mut open) = (start(), Vec::new());
    for line in bytes.split(|&byte| byte == b'\n') {
        let record = serde_json::from_slice(line).ok().or_else(|| {
            let event = shorthand(line, &mut open)?;
            Some(Record(run.time().saturating_add(500_000), event))
        });
        let Some(record): Option<Record> = record else {
            continue;
        };
        let is_legal = run.check(&record.1).is_ok();
        let output = run.apply(record);
        assert_eq!(output.is_ok(), is_legal);
        open.extend(output.into_iter().flat_map(|output| output.commands));
    }
    assert_eq!(run.report().status, run.status());
});
