//! All of the documented API of `backstitch` 0.1.0, as a program outside the project uses it.
//!
//! This never changes. If it stops compiling or passing, so do programs that people have written.

mod bounds;
mod building;
mod bundles;
mod errors;
mod hooks;
mod runs;
mod signatures;
mod steps;
mod support;
