//! Records, the undo log and reports.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use backstitch_machine::{Change, Effect, Fetch, Record, Report};

use super::{Memory, StoredRun, Tables, claimed};
use crate::journal::{EFFECTS_PER_READ, FIRST_EPOCH};
use crate::{Append, Claim, Created, Journal, NewRun, Result, RunKey, RunRow};

const RECORDS_PER_READ: usize = 4096;

#[async_trait]
impl Journal for Memory {
    async fn create(&self, new: &NewRun, first: &Append) -> Result<Created> {
        let (mut tables, id) = (self.tables(), (new.tenant.clone(), new.id.clone()));
        if let Some(run) = tables.ids.get(&id).map(|key| &tables.runs[key]) {
            return Ok(Created::for_existing(
                run.row.key,
                run.epoch,
                run.new.header == new.header,
            ));
        }
        let report = first.check_first()?.clone();
        tables.last_key += 1;
        let claim = Claim {
            run: tables.last_key,
            epoch: FIRST_EPOCH,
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
        let run = StoredRun {
            row,
            new: new.clone(),
            report,
            owner: Arc::downgrade(&self.liveness),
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

    async fn append(&self, claim: Claim, append: &Append) -> Result<()> {
        self.tables().append(claim, append)
    }

    async fn records(&self, run: RunKey, range: Range<u64>) -> Result<Vec<Record>> {
        let read = |run: &StoredRun| {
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

    async fn header(&self, run: RunKey) -> Result<Option<String>> {
        Ok(self.read(run, |run| run.new.header.clone()))
    }

    async fn report(&self, run: RunKey) -> Result<Option<Report>> {
        Ok(self.read(run, |run| run.report.clone()))
    }
}

impl Tables {
    fn append(&mut self, claim: Claim, append: &Append) -> Result<()> {
        let (run, outline) = (claimed(&mut self.runs, claim)?, append.outline());
        if !outline.is_new(run.records.len() as u64)? {
            return Ok(());
        }
        run.records.extend_from_slice(&append.records);
        for change in &append.changes {
            match change {
                Change::AddEffect(effect) => {
                    run.effects.insert(effect.position, (**effect).clone());
                }
                Change::RemoveEffect(position) => {
                    run.effects.remove(position);
                }
                Change::Unlisten(id) => {
                    let id = (run.row.tenant.clone(), id.clone());
                    if self.listeners.get(&id) == Some(&claim.run) {
                        self.listeners.remove(&id);
                    }
                }
            }
        }
        for (key, answer) in &append.answers {
            if let Some((_, stored)) = self.signals.get_mut(key) {
                *stored = Some(answer.clone());
            }
        }
        if let Some(report) = &append.report {
            run.report = report.clone();
            run.row.status = report.status;
            run.row.updated = append.time;
        }
        if outline.frees_locks() {
            for key in run.locks.drain(..) {
                let key = (run.row.tenant.clone(), key);
                let mut holders = self.locks.remove(&key).unwrap_or_default();
                holders.retain(|holder| *holder != claim.run);
                if !holders.is_empty() {
                    self.locks.insert(key, holders);
                }
            }
        }
        if let Some(release) = append.release {
            run.owner = Weak::new();
            run.due = release.due;
        }
        Ok(())
    }
}
