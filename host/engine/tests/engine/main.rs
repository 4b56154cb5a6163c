//! The library, as an embedder uses it.

mod embedding;
mod faults;
mod faulty;
mod isolation;
mod support;
mod values;
mod verdicts;
