//! Each run that is moving has one task, its *driver*, which feeds the state machine, writes the
//! journal and has commands executed.
//!
//! A *request* to a driver is one of the machine's own events: `Resume`, `Payload`, `Halt`, `Undo`,
//! `Cancel`, or `Tick`, which asks the run to move if it would by itself. It has that one form in a
//! mailbox and in the store.

mod driver;
mod options;
mod registry;
mod tasks;

pub use driver::Driver;
pub use options::{DriveOptions, Halting};
pub use registry::{DriverHandle, Drivers, Mailbox, RequestAnswer};
