//! The work that every engine is given. Each step returns its arguments.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use serde_json::{Map, Value, json};

use crate::figures::quantile;

pub const CHAIN: usize = 1000;
pub const SHORT: usize = 5;
const RUNS: usize = 2000;
const AT_ONCE: usize = 64;
const LATENCY_RUNS: usize = 200;

pub fn payload() -> Value {
    json!({"value": 1})
}

/// With `plugin` declared as `p`.
pub fn workflow(plugin: &Path, reuse: Option<&str>, steps: Value) -> String {
    let mut declared = json!({"source": plugin});
    if let Some(reuse) = reuse {
        declared["reuse"] = json!(reuse);
    }
    json!({"plugins": {"p": declared}, "steps": steps}).to_string()
}

/// Steps that each `step` of its number makes, and of the name before it.
pub fn steps(count: usize, step: impl Fn(Option<String>) -> Value) -> Value {
    (0..count)
        .map(|number| {
            (
                format!("s{number}"),
                step(number.checked_sub(1).map(|last| format!("s{last}"))),
            )
        })
        .collect::<Map<_, _>>()
        .into()
}

pub fn chain(length: usize) -> Value {
    steps(
        length,
        |last| json!({"uses": "p/echo", "with": last.map_or(payload(), |last| format!("${{{{ steps.{last} }}}}").into())}),
    )
}

pub fn fan(width: usize) -> Value {
    steps(width, |_| json!({"uses": "p/echo", "with": payload()}))
}

pub fn map(elements: usize) -> Value {
    let element = json!({"s": {"uses": "p/echo", "with": {"value": "${{ item }}"}}});
    json!({"each": {"map": {"source": Vec::from_iter(0..elements), "concurrency": AT_ONCE, "steps": element}}, "end": {"collect": "${{ steps.each[1] }}"}})
}

/// An engine, as its caller sees it. Clones share it.
pub trait Subject: Clone + Send + 'static {
    /// Runs the chain of this length to its end, and gives its result.
    fn run(&self, length: usize) -> impl Future<Output = Result<Value>> + Send;
}

/// A run that has not done its work must not be counted.
pub async fn seconds(run: impl Future<Output = Result<Value>>) -> Result<f64> {
    let start = Instant::now();
    let result = run.await?;
    ensure!(result == payload(), "a run gave {result}");
    Ok(start.elapsed().as_secs_f64())
}

pub async fn chain_rate(subject: &impl Subject) -> Result<f64> {
    Ok(CHAIN as f64 / seconds(subject.run(CHAIN)).await?)
}

pub async fn many_rate(subject: &impl Subject) -> Result<f64> {
    let caller = |number: usize| {
        let subject = subject.clone();
        tokio::spawn(async move {
            for _ in (number..RUNS).step_by(AT_ONCE) {
                seconds(subject.run(SHORT)).await?;
            }
            anyhow::Ok(())
        })
    };
    let start = Instant::now();
    try_join_all((0..AT_ONCE).map(caller))
        .await?
        .into_iter()
        .collect::<Result<()>>()?;
    Ok((RUNS * SHORT) as f64 / start.elapsed().as_secs_f64())
}

/// The median and the 99th percentile, in milliseconds.
pub async fn latency(subject: &impl Subject) -> Result<[f64; 2]> {
    // On a worker, as in `many`: from the main thread each request would wait for two more wake-ups.
    let subject = subject.clone();
    let caller = tokio::spawn(async move {
        let mut times = Vec::new();
        for _ in 0..LATENCY_RUNS {
            times.push(1e3 * seconds(subject.run(SHORT)).await?);
        }
        anyhow::Ok(times)
    });
    let times = caller.await??;
    Ok([0.5, 0.99].map(|share| quantile(&times, share)))
}
