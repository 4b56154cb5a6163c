//! Finds, lists and prunes runs.

use std::collections::HashSet;

use async_trait::async_trait;
use backstitch_core::Name;
use backstitch_machine::Time;

use super::{Memory, Tables};
use crate::catalog::{PruneCandidate, runs_to_prune};
use crate::{Catalog, Filter, Pruned, Result, RunKey, RunRow};

#[async_trait]
impl Catalog for Memory {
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

    async fn blob(&self, digest: &str) -> Result<Option<Vec<u8>>> {
        let tables = self.tables();
        let mut blobs = tables.runs.values().flat_map(|run| run.new.pin.blobs());
        Ok(blobs
            .find(|blob| &*blob.digest == digest)
            .map(|blob| blob.bytes.to_vec()))
    }

    async fn prune(&self, tenant: &Name, cutoff: Time) -> Result<Pruned> {
        let tables = &mut *self.tables();
        let (runs, plugins) = (tables.runs.len(), tables.plugins().len());
        let of_tenant = tables.runs.values().filter(|run| run.row.tenant == *tenant);
        let candidates = of_tenant.map(|run| PruneCandidate {
            key: run.row.key,
            status: run.row.status,
            updated: run.row.updated,
            is_driven: run.is_driven(),
            parent: run
                .row
                .parent
                .filter(|parent| tables.runs.contains_key(parent)),
        });
        for key in runs_to_prune(&Vec::from_iter(candidates), cutoff) {
            if let Some(run) = tables.runs.remove(&key) {
                tables.ids.remove(&(run.row.tenant, run.row.id));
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

impl Tables {
    fn plugins(&self) -> HashSet<&Name> {
        self.runs
            .values()
            .flat_map(|run| &run.new.pin.plugins)
            .map(|plugin| &plugin.digest)
            .collect()
    }
}
