//! A driver, a store and a clock, all simulated.

mod jinja;
mod plugin;
pub mod twins;

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use backstitch_core::load::{Catalog, Draft};
use backstitch_core::plan::Plan;
use backstitch_core::{Failure, Json, Name, code};
use backstitch_machine::*;
pub use plugin::Ledger;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub const MILLISECOND: Time = 1000;

/// Small, so that rollbacks cross pages.
const EFFECTS_PER_FETCH: usize = 3;

/// The first file is the entry. Each can use the plugin `t`.
#[track_caller]
pub fn plan(files: &[(impl AsRef<str>, impl AsRef<str>)]) -> Arc<Plan> {
    let read = |name: &str| {
        Ok(files
            .iter()
            .find(|file| file.0.as_ref() == name)
            .unwrap()
            .1
            .as_ref()
            .into())
    };
    let planned = Draft::parse(files[0].0.as_ref(), read).and_then(|draft| {
        let mut catalog = Catalog::default();
        draft
            .plugins()
            .iter()
            .for_each(|plugin| catalog.insert(plugin.id.clone(), Ok(plugin::steps())));
        draft.plan(&catalog)
    });
    planned.unwrap_or_else(|diagnostics| panic!("{diagnostics}"))
}

pub fn setup() -> Setup {
    Setup {
        id: "run".into(),
        seed: "seed".into(),
        inputs: Json::empty_map(),
        context: Json::empty_map(),
        concurrency: None,
        fail_at: Vec::new(),
        max_value: 64 << 20,
        embedder_middleware: false,
        redactor: Redactor::default(),
        tags: Default::default(),
        rules: Rules::LATEST,
    }
}

/// A call, as the outside saw it. `began` and `ended` count records.
pub struct Call {
    pub invocation: Invocation,
    pub began: usize,
    pub ended: Option<usize>,
    /// `None` if the run never heard it.
    pub outcome: Option<Outcome>,
    /// The status before the record that led to it.
    pub began_in: Status,
    /// Whether the plugin's `run` was entered, rather than a waiting wrapper carried on.
    pub is_entry: bool,
}

impl Call {
    pub fn verb(&self) -> &'static str {
        match self.invocation.function {
            Function::Run | Function::Wrap(_) => "run",
            Function::Compensate(_) => "compensate",
            Function::Undo(_) => "undo",
        }
    }
}

pub struct Sim {
    pub run: Machine,
    pub time: Time,
    pub ledger: Ledger,
    pub calls: Vec<Call>,
    pub events: Vec<StepEvent>,
    pub logs: Vec<(Name, LogLine)>,
    pub journal: Vec<Record>,
    pub undo_log: BTreeMap<u64, Effect>,
    /// Makes each command take a random time longer.
    pub random: Option<fastrand::Rng>,
    /// How many calls may be in flight. The rest queue.
    pub quota: usize,
    /// The last snapshot.
    pub snapshot: String,
    /// While this is set, `run` is restored from a snapshot after every record, and this is not.
    pub twin: Option<Machine>,
    pub setup: Setup,
    queue: VecDeque<(Ticket, Command)>,
    /// The keys of the wrappers whose instances wait for their bodies.
    waiting_wrappers: HashSet<Name>,
    /// By when each will be answered.
    pending: BTreeMap<(Time, Ticket), Command>,
    open_calls: HashMap<Ticket, usize>,
}

fn through_store<T: Serialize + DeserializeOwned>(value: &T) -> T {
    serde_json::from_str(&serde_json::to_string(value).unwrap()).unwrap()
}

impl Sim {
    /// A run of one file that has begun.
    #[track_caller]
    pub fn start(text: &str) -> Self {
        let mut sim = Self::new(plan(&[("main.yaml", text)]), setup());
        sim.resume();
        sim
    }

    /// A run of one file that has come to rest.
    #[track_caller]
    pub fn of(text: &str) -> Self {
        Self::of_files(&[("main.yaml", text)])
    }

    #[track_caller]
    pub fn of_files(files: &[(&str, &str)]) -> Self {
        let mut sim = Self::new(plan(files), setup());
        sim.resume().settle();
        sim
    }

    /// Like [`of`](Self::of), for a run too large to be saved after every record.
    pub fn of_large(text: &str) -> Self {
        let mut sim = Self::new(plan(&[("main.yaml", text)]), setup());
        sim.twin = None;
        sim.resume().settle();
        sim
    }

    pub fn new(plan: Arc<Plan>, setup: Setup) -> Self {
        Self {
            run: Machine::new(plan.clone(), setup.clone()),
            snapshot: String::new(),
            twin: Some(Machine::new(plan, setup.clone())),
            time: 0,
            ledger: Ledger::default(),
            calls: Vec::new(),
            events: Vec::new(),
            logs: Vec::new(),
            journal: Vec::new(),
            undo_log: BTreeMap::new(),
            random: None,
            quota: usize::MAX,
            setup,
            queue: VecDeque::new(),
            waiting_wrappers: HashSet::new(),
            pending: BTreeMap::new(),
            open_calls: HashMap::new(),
        }
    }

    pub fn try_send(&mut self, event: Event) -> Result<(), Rejection> {
        let (record, status) = (Record(self.time, event), self.run.status());
        let output = twins::apply(&mut self.run, &self.setup, &self.journal, &record);
        if let Some(twin) = &mut self.twin {
            self.snapshot = twins::restart(&mut self.run, &self.setup);
            let expected = twin.apply(record.clone());
            let (seen, expected) = (
                twins::observed(&self.run, &output),
                twins::observed(twin, &expected),
            );
            assert_eq!(seen, expected, "a snapshot changed what {record:?} does");
        }
        let output = output?;
        for change in output.changes {
            match change {
                Change::AddEffect(effect) => _ = self.undo_log.insert(effect.position, *effect),
                Change::RemoveEffect(position) => _ = self.undo_log.remove(&position),
                Change::Unlisten(_) => {}
            }
        }
        for notice in output.notices {
            match notice {
                Notice::Step(event) => self.events.push(event),
                Notice::Log(step, line) => self.logs.push((step, line)),
                Notice::Progress { .. } | Notice::Settled(_) => {}
            }
        }
        if !output.abandoned.is_empty() {
            self.lose(|ticket| output.abandoned.contains(&ticket));
        }
        self.journal.push(record);
        let mut queued = Vec::new();
        for (ticket, command) in output.commands {
            if matches!(command, Command::Call(_)) && (self.is_full() || !self.queue.is_empty()) {
                self.queue.push_back((ticket, command));
                queued.push(ticket);
            } else {
                self.begin(ticket, command, status);
            }
        }
        for ticket in queued {
            self.send_unless_old(Event::Queued(ticket));
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.open_calls.len() >= self.quota
    }

    /// The drivers of the first rules told a run nothing of their queues.
    fn send_unless_old(&mut self, event: Event) {
        if self.run.rules() > Rules::FIRST {
            self.send(event);
        }
    }

    #[track_caller]
    pub fn send(&mut self, event: Event) -> &mut Self {
        self.try_send(event).unwrap();
        self
    }

    #[track_caller]
    pub fn resume(&mut self) -> &mut Self {
        self.send(Event::Resume {
            max_iterations: None,
        })
    }

    #[track_caller]
    pub fn undo(&mut self, skip: &[&str]) -> &mut Self {
        self.send(Event::Undo {
            skip: skip.iter().map(|path| Name::from(*path)).collect(),
        })
        .settle()
    }

    pub fn pay(&mut self, path: &str, payload: impl Into<Json>) -> Result<(), Rejection> {
        self.try_send(Event::Payload(Addressee::Step(path.into()), payload.into()))
    }

    fn begin(&mut self, ticket: Ticket, command: Command, began_in: Status) {
        let mut milliseconds = self.random.as_mut().map_or(0, |random| random.u64(0..20));
        if let Command::Call(invocation) = &command {
            let is_run = matches!(invocation.function, Function::Run);
            milliseconds += invocation
                .arguments
                .args
                .get("ms")
                .and_then(Json::as_u64)
                .filter(|_| is_run)
                .unwrap_or(1);
            self.open_calls.insert(ticket, self.calls.len());
            let began = self.journal.len();
            let is_entry = match invocation.function {
                Function::Run => true,
                Function::Wrap(_) if !invocation.continues_wrapper() => true,
                Function::Wrap(_) => !self.waiting_wrappers.contains(&invocation.key),
                _ => false,
            };
            self.calls.push(Call {
                invocation: (**invocation).clone(),
                began,
                ended: None,
                outcome: None,
                began_in,
                is_entry: is_entry && !self.has_lost_once_wrapper(invocation),
            });
        }
        self.pending
            .insert((self.time + milliseconds * MILLISECOND, ticket), command);
    }

    /// Such a wrapper cannot be carried on, and a driver does not enter it again.
    fn has_lost_once_wrapper(&self, call: &Invocation) -> bool {
        let is_lost = call.continues_wrapper() && !self.waiting_wrappers.contains(&call.key);
        is_lost && call.once && self.run.rules() > Rules::FIRST
    }

    /// As when a driver lets go of a run that has halted.
    pub fn drop_instances(&mut self) {
        self.waiting_wrappers.clear();
    }

    /// A call that is lost may have had its effect: always, or at random in a random simulation.
    fn lose(&mut self, is_lost: impl Fn(Ticket) -> bool) {
        self.queue.retain(|(ticket, _)| !is_lost(*ticket));
        let lost = self.pending.extract_if(.., |(_, it), _| is_lost(*it));
        for ((_, ticket), command) in Vec::from_iter(lost) {
            let Command::Call(invocation) = command else {
                continue;
            };
            if self.random.as_mut().is_none_or(fastrand::Rng::bool) {
                self.answer(&invocation);
            }
            self.waiting_wrappers.remove(&invocation.key);
            self.calls[self.open_calls.remove(&ticket).unwrap()].ended = Some(self.journal.len());
        }
    }

    /// Loses all but the store, and checks that the journal gives the same run again.
    pub fn crash(&mut self) -> &mut Self {
        let report = self.run.report();
        self.lose(|_| true);
        self.drop_instances();
        self.run = Machine::new(self.run.plan().clone(), through_store(&self.setup));
        self.undo_log = through_store(&self.undo_log);
        let mut events = Vec::new();
        for record in through_store(&self.journal) {
            let notices = self.run.apply(record).unwrap().notices.into_iter();
            events.extend(notices.filter_map(|notice| {
                if let Notice::Step(event) = notice {
                    Some(event)
                } else {
                    None
                }
            }));
        }
        assert_eq!(
            (self.run.report(), Json::of(&events)),
            (report, Json::of(&self.events))
        );
        if self.run.has_requests() || self.run.is_suspended() {
            self.send(Event::Crashed);
        }
        self
    }

    /// Does the next thing that is due. Says whether there was any.
    pub fn advance(&mut self) -> bool {
        if !self.is_full()
            && let Some((ticket, command)) = self.queue.pop_front()
        {
            self.begin(ticket, command, self.run.status());
            self.send_unless_old(Event::Admitted(ticket));
            return true;
        }
        let timer = self.run.wake_at().filter(|_| self.run.status().is_active());
        let command = self.pending.keys().next().map(|(time, _)| *time);
        if let Some(time) = timer.filter(|timer| command.is_none_or(|command| *timer < command)) {
            self.time = self.time.max(time);
            self.send(Event::Tick);
        } else if let Some(((time, ticket), command)) = self.pending.pop_first() {
            self.time = self.time.max(time);
            let reply = self.carry_out(ticket, command);
            self.send(Event::Reply(ticket, reply));
        } else {
            return false;
        }
        true
    }

    fn answer(&mut self, call: &Invocation) -> Outcome {
        if self.has_lost_once_wrapper(call) {
            return Outcome::Unknown(Failure::new(code::INTERRUPTED, "its instance is gone"));
        }
        let outcome = self.ledger.answer(call);
        match outcome {
            Outcome::RunBody(_) => self.waiting_wrappers.insert(call.key.clone()),
            _ => self.waiting_wrappers.remove(&call.key),
        };
        outcome
    }

    fn carry_out(&mut self, ticket: Ticket, command: Command) -> Reply {
        match command {
            Command::Call(invocation) => {
                let outcome = self.answer(&invocation);
                let call = &mut self.calls[self.open_calls.remove(&ticket).unwrap()];
                (call.ended, call.outcome) = (Some(self.journal.len()), Some(outcome.clone()));
                Reply::Returned(Returned::new(&invocation, outcome))
            }
            Command::Evaluate(evaluation, variables) => {
                Reply::Evaluated(jinja::evaluate(&evaluation, &variables))
            }
            Command::Fetch(Fetch { zones, positions }) => {
                let effects = self
                    .undo_log
                    .range(positions)
                    .rev()
                    .map(|(_, effect)| effect);
                let effects: Vec<_> = effects
                    .filter(|effect| effect.zones.starts_with(&*zones))
                    .take(EFFECTS_PER_FETCH)
                    .cloned()
                    .collect();
                let more = effects.len() == EFFECTS_PER_FETCH;
                Reply::Fetched(effects, more)
            }
            Command::List(limit) => {
                let named = |it: &Effect| Some((it.position, it.step()?.clone()));
                let entries = self.undo_log.values().rev().filter_map(named);
                Reply::Listed(entries.take(limit).collect())
            }
            Command::Listen(_) => Reply::Listening(true),
        }
    }

    pub fn settle(&mut self) -> &mut Self {
        while self.advance() {
            assert!(self.journal.len() < 1_000_000, "the run never rests");
        }
        self
    }

    /// Goes on until an event such as `run_start a` is there.
    #[track_caller]
    pub fn until(&mut self, event: &str) -> &mut Self {
        while !self.story().iter().any(|told| told == event) {
            assert!(self.advance(), "{event} never came: {:#?}", self.story());
        }
        self
    }

    /// Each event as `event path`.
    pub fn story(&self) -> Vec<String> {
        self.events
            .iter()
            .map(|event| format!("{} {}", Json::of(&event.event).to_text(), event.step))
            .collect()
    }

    /// The calls in the order that they began, as `run a, undo a`.
    pub fn made(&self) -> String {
        self.calls
            .iter()
            .map(|call| format!("{} {}", call.verb(), call.invocation.path))
            .collect::<Vec<_>>()
            .join(", ")
    }

    /// The paths of the undoable effects that are there, sorted.
    pub fn effects(&self) -> String {
        let mut paths: Vec<_> = self.ledger.undoable.values().map(|path| &**path).collect();
        paths.sort();
        paths.join(", ")
    }

    /// The status and what explains it, as `failed: a flunk` or `succeeded: [1]`.
    pub fn outcome(&self) -> String {
        let report = self.run.report();
        let result = (report.status == Status::Succeeded).then(|| report.result.to_json());
        let errors = report.errors.iter().map(|error| {
            format!("{} {}", error.step, error.failure.code)
                .trim_start()
                .into()
        });
        let outstanding = report
            .outstanding
            .iter()
            .map(|item| format!("{} is {}", item.step, Json::of(&item.why).to_text()));
        let left = report.left.steps.iter();
        let left =
            left.map(|item| format!("{} is left {}", item.step, Json::of(&item.why).to_text()));
        let waiting = report
            .waiting
            .iter()
            .map(|wait| format!("{} waits", wait.step));
        let facts: Vec<String> = result
            .into_iter()
            .chain(errors)
            .chain(outstanding)
            .chain(left)
            .chain(waiting)
            .collect();
        format!("{}: {}", report.status, facts.join(", "))
            .trim_end_matches(": ")
            .into()
    }

    #[track_caller]
    pub fn expect(&mut self, outcome: &str, made: &str) -> &mut Self {
        assert_eq!(
            (&*self.outcome(), &*self.made()),
            (outcome, made),
            "{:#?}",
            self.run.report().errors
        );
        self
    }
}
