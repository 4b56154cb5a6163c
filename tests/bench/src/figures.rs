//! What has been measured.

use std::fmt;

use anyhow::Result;
use serde::{Deserialize, Serialize};

/// After one that is not counted.
const ROUNDS: usize = 5;
pub const PAIRED_ROUNDS: usize = 9;

const RATIO: &str = "times";

#[derive(Serialize, Deserialize)]
struct Figure {
    name: String,
    unit: String,
    samples: Vec<f64>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Figures(Vec<Figure>);

/// The value below which this share of them lies.
pub fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() as f64 * share) as usize).min(sorted.len() - 1)]
}

/// To three digits.
pub fn rounded(value: f64) -> String {
    let digits = value.abs().max(1e-9).log10().floor() as i32 + 1;
    let unit = 10f64.powi(digits - 3);
    format!(
        "{:.*}",
        (3 - digits).max(0) as usize,
        (value / unit).round() * unit
    )
}

impl Figures {
    pub fn add(&mut self, name: &str, unit: &str, sample: f64) {
        match self.0.iter_mut().find(|figure| figure.name == name) {
            Some(figure) => figure.samples.push(sample),
            None => self.0.push(Figure {
                name: name.into(),
                unit: unit.into(),
                samples: vec![sample],
            }),
        }
    }

    pub async fn repeat(
        &mut self,
        name: &str,
        unit: &str,
        mut round: impl AsyncFnMut() -> Result<f64>,
    ) -> Result<()> {
        round().await?;
        for _ in 0..ROUNDS {
            self.add(name, unit, round().await?);
        }
        Ok(())
    }

    /// Measures two things turn by turn, and their ratio in each round. The machine's speed drifts, and
    /// this way it drifts for both.
    pub async fn compare(
        &mut self,
        names: [&str; 2],
        unit: &str,
        mut round: impl AsyncFnMut() -> Result<f64>,
        mut other_round: impl AsyncFnMut() -> Result<f64>,
    ) -> Result<()> {
        round().await?;
        other_round().await?;
        for _ in 0..PAIRED_ROUNDS {
            self.add_pair(names, unit, [round().await?, other_round().await?]);
        }
        Ok(())
    }

    pub fn add_pair(&mut self, [name, other]: [&str; 2], unit: &str, samples: [f64; 2]) {
        self.add(name, unit, samples[0]);
        self.add(other, unit, samples[1]);
        self.add(&format!("{name} / {other}"), RATIO, samples[0] / samples[1]);
    }

    /// The median of the rounds' ratios if the two were compared, and else the ratio of their medians.
    pub fn ratio(&self, name: &str, other: &str) -> Option<f64> {
        self.median(&format!("{name} / {other}"))
            .or_else(|| Some(self.median(name)? / self.median(other)?))
    }

    /// Adds those that another process has printed as JSON.
    pub fn merge(&mut self, json: &str) -> Result<()> {
        for figure in serde_json::from_str::<Self>(json)?.0 {
            let add = |sample| self.add(&figure.name, &figure.unit, sample);
            figure.samples.iter().copied().for_each(add);
        }
        Ok(())
    }

    pub fn median(&self, name: &str) -> Option<f64> {
        self.0
            .iter()
            .find(|figure| figure.name == name)
            .map(|figure| quantile(&figure.samples, 0.5))
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "| figure | median | least to most |\n| --- | --- | --- |"
        )?;
        for Figure {
            name,
            unit,
            samples,
        } in &self.0
        {
            let [least, median, most] =
                [0.0, 0.5, 1.0].map(|share| rounded(quantile(samples, share)));
            let spread = if samples.len() > 1 {
                format!("{least} to {most}")
            } else {
                "measured once".into()
            };
            writeln!(f, "| {name} | {median} {unit} | {spread} |")?;
        }
        Ok(())
    }
}
