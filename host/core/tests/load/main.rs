//! From workflow text to a plan.

mod plans;
mod support;
