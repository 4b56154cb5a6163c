//! From workflow text to a plan.

mod documents;
mod emitted;
mod expressions;
mod inputs;
mod limits;
mod plans;
mod refusals;
mod support;
