//! Locks.

use async_trait::async_trait;

use super::{Memory, claimed};
use crate::permits::{Loan, LockState};
use crate::{Claim, Permits, Result, RunKey};

#[async_trait]
impl Permits for Memory {
    async fn take_lock(&self, claim: Claim, key: &str) -> Result<bool> {
        let tables = &mut *self.tables();
        let run = claimed(&mut tables.runs, claim)?;
        let lock = (run.row.tenant.clone(), key.into());
        let holders = tables.locks.entry(lock).or_default();
        let state = LockState::of(holders, claim.run);
        if state == LockState::Free {
            holders.push(claim.run);
            run.locks.push(key.into());
        }
        Ok(state != LockState::Busy)
    }

    async fn lend_locks(&self, claim: Claim, child: RunKey) -> Result<()> {
        let tables = &mut *self.tables();
        let keys = claimed(&mut tables.runs, claim)?.locks.clone();
        let Some(run) = tables.runs.get_mut(&child) else {
            return Ok(());
        };
        let loan = Loan {
            lender: claim.run,
            child,
            child_status: run.row.status,
        };
        for key in keys {
            if let Some(holders) = tables.locks.get_mut(&(run.row.tenant.clone(), key.clone()))
                && loan.applies_to(holders)
            {
                holders.push(child);
                run.locks.push(key);
            }
        }
        Ok(())
    }
}
