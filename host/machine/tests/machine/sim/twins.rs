//! Checks that a snapshot changes nothing.
//!
//! The simulator's machine is saved and restored after every record. A twin that never is gets the
//! same records, and the two must give the same output.

use backstitch_machine::{Machine, Output, Record, Rejection, Setup};

/// Saves `machine`, and puts its restored copy in its place. Gives the snapshot.
pub fn restart(machine: &mut Machine, setup: &Setup) -> String {
    let plan = machine.plan().clone();
    let snapshot = std::mem::replace(machine, Machine::new(plan.clone(), setup.clone())).snapshot();
    *machine = Machine::restore(plan, setup.clone(), &snapshot)
        .unwrap_or_else(|error| panic!("{error}\n{snapshot}"));
    snapshot
}

/// Applies `record`, first replaying `journal` if the machine needs that, as a driver does.
pub fn apply(
    machine: &mut Machine,
    setup: &Setup,
    journal: &[Record],
    record: &Record,
) -> Result<Output, Rejection> {
    if machine.needs_history(&record.1) {
        *machine = Machine::new(machine.plan().clone(), setup.clone());
        for earlier in journal {
            machine.apply(earlier.clone()).unwrap();
        }
    }
    machine.apply(record.clone())
}

/// All that a caller can see of a machine after a record.
pub fn observed(machine: &Machine, output: &Result<Output, Rejection>) -> String {
    let times = (machine.time(), machine.wake_at(), machine.last_seq());
    let lock = (machine.wanted_lock(), machine.shown_lock());
    let flags = (machine.has_requests(), machine.is_winding_down());
    format!("{:?}", (output, machine.report(), times, lock, flags))
}
