//! Correlation ids and signals.

use async_trait::async_trait;
use backstitch_machine::{Event, Refusal};

use super::{Memory, claimed};
use crate::{Claim, Inbox, Result, RunKey, Signal, SignalKey};

#[async_trait]
impl Inbox for Memory {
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
}
