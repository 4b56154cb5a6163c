//! The run state machine, in a simulated world where time, order and crashes are chosen.

mod bodies;
mod failure;
mod generate;
mod halting;
mod hooks;
mod invariants;
mod nesting;
mod random;
mod scale;
mod sim;
