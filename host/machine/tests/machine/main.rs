//! The run state machine, in a simulated world where time, order and crashes are chosen.

mod bodies;
mod case;
mod failure;
mod generate;
mod golden;
mod halting;
mod hooks;
mod invariants;
mod judge;
mod nesting;
mod random;
mod scale;
mod sim;
mod snapshots;
mod verdicts;
