//! From workflow text to a plan.

mod builder;
mod documents;
mod drawings;
mod emitted;
mod expressions;
mod inputs;
mod limits;
mod plans;
mod reference;
mod refusals;
mod schedules;
mod support;
mod warnings;
