//! The library, as an embedder uses it.

mod embedding;
mod faults;
mod faulty;
mod sharing;
mod support;
mod values;
mod verdicts;
