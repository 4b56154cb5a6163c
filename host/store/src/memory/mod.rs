//! A store that lasts as long as its process.

mod segments;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::{Change, Effect, Event, Fetch, Record, Refusal, Report, Status, Time};

use crate::model::EFFECTS_PER_READ;
use crate::*;

const RECORDS_PER_READ: usize = 4096;

/// A store that lasts as long as its process.
#[derive(Default)]
pub struct Memory {
    tables: Arc<Mutex<Tables>>,
    /// Its owner is alive while this is.
    life: Arc<()>,
}

#[derive(Default)]
struct Tables {
    last_key: i64,
    runs: BTreeMap<RunKey, Box<Run>>,
    ids: HashMap<(Name, Name), RunKey>,
    listeners: HashMap<(Name, Name), RunKey>,
    /// The holder, and then those it is lent to.
    locks: HashMap<(Name, Name), Vec<RunKey>>,
    signals: BTreeMap<SignalKey, (Signal, Option<std::result::Result<(), Refusal>>)>,
}

struct Run {
    row: RunRow,
    new: NewRun,
    report: Report,
    owner: std::sync::Weak<()>,
    epoch: i64,
    due: Option<Time>,
    records: Vec<Record>,
    effects: BTreeMap<u64, Effect>,
    notes: HashMap<String, HashMap<String, Vec<u8>>>,
    locks: Vec<Name>,
    segments: segments::RunSegments,
}

impl Memory {
    /// Another owner of the same runs, as another process is of a database.
    pub fn reopen(&self) -> Self {
        Self {
            tables: self.tables.clone(),
            life: Arc::default(),
        }
    }

    fn tables(&self) -> MutexGuard<'_, Tables> {
        self.tables.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn read<T>(&self, run: RunKey, read: impl FnOnce(&Run) -> T) -> Option<T> {
        self.tables().runs.get(&run).map(|run| read(run))
    }

    fn owns(&self, run: &Run) -> bool {
        run.owner.as_ptr() == Arc::as_ptr(&self.life)
    }
}

impl Run {
    fn is_driven(&self) -> bool {
        self.owner.strong_count() > 0
    }
}

fn claimed(runs: &mut BTreeMap<RunKey, Box<Run>>, claim: Claim) -> Result<&mut Run> {
    runs.get_mut(&claim.run)
        .filter(|run| run.epoch == claim.epoch)
        .map(|run| &mut **run)
        .ok_or(Error::Fenced)
}

impl Tables {
    fn append(&mut self, claim: Claim, append: &Append) -> Result<()> {
        let run = claimed(&mut self.runs, claim)?;
        if !append.is_new(run.records.len() as u64)? {
            return Ok(());
        }
        run.records.extend_from_slice(&append.records);
        for change in &append.changes {
            match change {
                Change::AddEffect(effect) => {
                    _ = run.effects.insert(effect.position, (**effect).clone())
                }
                Change::RemoveEffect(position) => _ = run.effects.remove(position),
                Change::Unlisten(id) => {
                    _ = self.listeners.remove(&(run.row.tenant.clone(), id.clone()))
                }
            }
        }
        for (key, answer) in &append.answers {
            self.signals
                .entry(*key)
                .and_modify(|signal| signal.1 = Some(answer.clone()));
        }
        if let Some(report) = &append.report {
            (run.report, run.row.status, run.row.updated) =
                (report.clone(), report.status, append.time);
            for key in run.locks.extract_if(.., |_| report.status.is_finished()) {
                let key = (run.row.tenant.clone(), key);
                let mut holders = self.locks.remove(&key).unwrap_or_default();
                holders.retain(|holder| *holder != claim.run);
                self.locks
                    .extend((!holders.is_empty()).then_some((key, holders)));
            }
        }
        if let Some(release) = append.release {
            (run.owner, run.due) = (std::sync::Weak::new(), release.due);
        }
        Ok(())
    }

    fn plugins(&self) -> HashSet<&Name> {
        self.runs
            .values()
            .flat_map(|run| &run.new.pin.plugins)
            .map(|plugin| &plugin.digest)
            .collect()
    }
}

#[async_trait]
impl Store for Memory {
    async fn create(&self, new: &NewRun, first: &Append) -> Result<Created> {
        let (mut tables, id) = (self.tables(), (new.tenant.clone(), new.id.clone()));
        if let Some(run) = tables.ids.get(&id).map(|key| &tables.runs[key]) {
            let is_repeat = run.new.header == new.header && run.epoch == 1;
            return Ok(if is_repeat {
                Created::New(Claim {
                    run: run.row.key,
                    epoch: 1,
                })
            } else {
                Created::Taken(run.row.key)
            });
        }
        let report = first.first_report()?.clone();
        first.is_new(0)?;
        tables.last_key += 1;
        let claim = Claim {
            run: tables.last_key,
            epoch: 1,
        };
        let row = RunRow {
            key: claim.run,
            tenant: new.tenant.clone(),
            id: new.id.clone(),
            workflow: new.workflow.clone(),
            status: report.status,
            pin: new.pin.document.digest.clone(),
            parent: new.parent,
            created: first.time,
            updated: first.time,
        };
        let run = Run {
            row,
            new: new.clone(),
            report,
            owner: Arc::downgrade(&self.life),
            epoch: claim.epoch,
            due: Some(0),
            records: Vec::new(),
            effects: BTreeMap::new(),
            notes: HashMap::new(),
            locks: Vec::new(),
            segments: Default::default(),
        };
        tables.runs.insert(claim.run, Box::new(run));
        tables.ids.insert(id, claim.run);
        tables.append(claim, first).map(|()| Created::New(claim))
    }

    async fn claim(&self, key: RunKey) -> Result<Option<Claim>> {
        let mut tables = self.tables();
        Ok(tables
            .runs
            .get_mut(&key)
            .filter(|run| !run.is_driven() || self.owns(run))
            .map(|run| {
                (run.owner, run.epoch, run.due) =
                    (Arc::downgrade(&self.life), run.epoch + 1, Some(0));
                Claim {
                    run: key,
                    epoch: run.epoch,
                }
            }))
    }

    async fn append(&self, claim: Claim, append: &Append) -> Result<()> {
        self.tables().append(claim, append)
    }

    async fn records(&self, run: RunKey, range: Range<u64>) -> Result<Vec<Record>> {
        let read = |run: &Run| {
            run.records
                .get(range.start as usize..run.records.len().min(range.end as usize))
                .unwrap_or_default()
                .iter()
                .take(RECORDS_PER_READ)
                .cloned()
                .collect()
        };
        Ok(self.read(run, read).unwrap_or_default())
    }

    async fn effects(&self, run: RunKey, fetch: &Fetch) -> Result<(Vec<Effect>, bool)> {
        let effects: Option<Vec<_>> = self.read(run, |run| {
            let effects = run
                .effects
                .range(fetch.positions.clone())
                .rev()
                .map(|(_, effect)| effect);
            effects
                .filter(|effect| effect.zones.starts_with(&*fetch.zones))
                .take(EFFECTS_PER_READ)
                .cloned()
                .collect()
        });
        let effects = effects.unwrap_or_default();
        let more = effects.len() == EFFECTS_PER_READ;
        Ok((effects, more))
    }

    async fn listen(&self, claim: Claim, correlation_id: &str) -> Result<bool> {
        let mut tables = self.tables();
        let tenant = claimed(&mut tables.runs, claim)?.row.tenant.clone();
        Ok(*tables
            .listeners
            .entry((tenant, correlation_id.into()))
            .or_insert(claim.run)
            == claim.run)
    }

    async fn unlisten_all(&self, claim: Claim) -> Result<()> {
        let tables = &mut *self.tables();
        claimed(&mut tables.runs, claim)?;
        tables.listeners.retain(|_, run| *run != claim.run);
        Ok(())
    }

    async fn listener(&self, tenant: &str, correlation_id: &str) -> Result<Option<RunKey>> {
        Ok(self
            .tables()
            .listeners
            .get(&(tenant.into(), correlation_id.into()))
            .copied())
    }

    async fn take_lock(&self, claim: Claim, key: &str) -> Result<bool> {
        let tables = &mut *self.tables();
        let run = claimed(&mut tables.runs, claim)?;
        let holders = tables
            .locks
            .entry((run.row.tenant.clone(), key.into()))
            .or_insert_with(|| {
                run.locks.push(key.into());
                vec![claim.run]
            });
        Ok(holders.contains(&claim.run))
    }

    async fn lend_locks(&self, claim: Claim, child: RunKey) -> Result<()> {
        let tables = &mut *self.tables();
        let keys = claimed(&mut tables.runs, claim)?.locks.clone();
        let Some(run) = tables
            .runs
            .get_mut(&child)
            .filter(|run| !matches!(run.row.status, Status::Failed | Status::Undone))
        else {
            return Ok(());
        };
        for key in keys {
            if let Some(holders) = tables.locks.get_mut(&(run.row.tenant.clone(), key.clone()))
                && holders.last() == Some(&claim.run)
            {
                holders.push(child);
                run.locks.push(key);
            }
        }
        Ok(())
    }

    async fn save_note(&self, claim: Claim, note: NoteKey<'_>, value: Vec<u8>) -> Result<bool> {
        let mut tables = self.tables();
        let notes = claimed(&mut tables.runs, claim)?
            .notes
            .entry(note.step.into())
            .or_default();
        let others = notes
            .iter()
            .filter(|(name, _)| *name != note.name)
            .map(|(_, value)| value.len() as u64);
        let fits = (others.clone().count() as u64) < MAX_NOTES
            && others.sum::<u64>() + value.len() as u64 <= MAX_NOTE_BYTES;
        notes.extend(fits.then(|| (note.name.into(), value)));
        Ok(fits)
    }

    async fn note(&self, run: RunKey, note: NoteKey<'_>) -> Result<Option<Vec<u8>>> {
        Ok(self
            .read(run, |run| run.notes.get(note.step)?.get(note.name).cloned())
            .flatten())
    }

    async fn send_signal(&self, run: RunKey, event: &Event) -> Result<SignalKey> {
        let mut tables = self.tables();
        tables.last_key += 1;
        let key = tables.last_key;
        tables.signals.insert(
            key,
            (
                Signal {
                    key,
                    run,
                    event: event.clone(),
                },
                None,
            ),
        );
        Ok(key)
    }

    async fn signals(&self) -> Result<Vec<Signal>> {
        let tables = self.tables();
        let unanswered = tables
            .signals
            .values()
            .filter(|(_, answer)| answer.is_none())
            .map(|(signal, _)| signal);
        Ok(unanswered
            .filter(|signal| {
                tables
                    .runs
                    .get(&signal.run)
                    .is_some_and(|run| self.owns(run))
            })
            .cloned()
            .collect())
    }

    async fn take_answer(
        &self,
        signal: SignalKey,
    ) -> Result<Option<std::result::Result<(), Refusal>>> {
        Ok(self
            .tables()
            .signals
            .extract_if(signal..=signal, |_, (_, answer)| answer.is_some())
            .find_map(|(_, (_, answer))| answer))
    }

    async fn run(&self, run: RunKey) -> Result<Option<RunRow>> {
        Ok(self.read(run, |run| run.row.clone()))
    }

    async fn find(&self, tenant: &str, id: &str) -> Result<Option<RunRow>> {
        let tables = self.tables();
        Ok(tables
            .ids
            .get(&(tenant.into(), id.into()))
            .map(|key| tables.runs[key].row.clone()))
    }

    async fn find_by_part(&self, tenant: &str, part: &str, limit: usize) -> Result<Vec<RunRow>> {
        let tables = self.tables();
        let generated = tables
            .runs
            .values()
            .filter(|run| run.new.is_generated && &*run.row.tenant == tenant)
            .map(|run| &run.row);
        Ok(generated
            .filter(|row| row.id.starts_with(part) || row.id.ends_with(part))
            .take(limit)
            .cloned()
            .collect())
    }

    async fn list(&self, filter: &Filter) -> Result<Vec<RunRow>> {
        let matches = |row: &&RunRow| {
            row.tenant == filter.tenant
                && filter.status.is_none_or(|status| status == row.status)
                && filter
                    .workflow
                    .as_ref()
                    .is_none_or(|workflow| *workflow == row.workflow)
                && filter
                    .parent
                    .is_none_or(|parent| Some(parent) == row.parent)
        };
        let tables = self.tables();
        let older = tables
            .runs
            .range(..filter.before.unwrap_or(RunKey::MAX))
            .rev()
            .map(|(_, run)| &run.row);
        Ok(older.filter(matches).take(filter.limit).cloned().collect())
    }

    async fn due(&self, now: Time, limit: usize) -> Result<Vec<RunKey>> {
        let tables = self.tables();
        let due = tables
            .runs
            .values()
            .filter(|run| run.due.is_some_and(|due| due <= now) && !run.is_driven());
        Ok(due.take(limit).map(|run| run.row.key).collect())
    }

    async fn is_driven(&self, run: RunKey) -> Result<bool> {
        Ok(self.read(run, Run::is_driven).unwrap_or(false))
    }

    async fn header(&self, run: RunKey) -> Result<Option<String>> {
        Ok(self.read(run, |run| run.new.header.clone()))
    }

    async fn report(&self, run: RunKey) -> Result<Option<Report>> {
        Ok(self.read(run, |run| run.report.clone()))
    }

    async fn blob(&self, digest: &str) -> Result<Option<Vec<u8>>> {
        let tables = self.tables();
        let mut blobs = tables
            .runs
            .values()
            .flat_map(|run| run.new.pin.plugins.iter().chain([&run.new.pin.document]));
        Ok(blobs
            .find(|blob| &*blob.digest == digest)
            .map(|blob| blob.bytes.to_vec()))
    }

    async fn prune(&self, tenant: &Name, cutoff: Time) -> Result<Pruned> {
        let tables = &mut *self.tables();
        let (runs, plugins) = (tables.runs.len(), tables.plugins().len());
        // A parent is older than its children, so it is decided first.
        for key in tables.runs.keys().copied().collect::<Vec<_>>() {
            let run @ Run { row, .. } = &*tables.runs[&key];
            let has_parent = row
                .parent
                .is_some_and(|parent| tables.runs.contains_key(&parent));
            if row.tenant == *tenant
                && row.status.is_finished()
                && row.updated < cutoff
                && !run.is_driven()
                && !has_parent
            {
                tables.ids.remove(&(row.tenant.clone(), row.id.clone()));
                tables.runs.remove(&key);
            }
        }
        tables
            .listeners
            .retain(|_, run| tables.runs.contains_key(run));
        tables
            .signals
            .retain(|_, (signal, _)| tables.runs.contains_key(&signal.run));
        Ok(Pruned {
            runs: (runs - tables.runs.len()) as u64,
            plugins: (plugins - tables.plugins().len()) as u64,
        })
    }
}
