//! Spaces the rows, and leads the arrows between them.

use super::Point;
use super::grid::{Cell, Grid};

const MIN_ROW_GAP: f64 = 40.0;
const MAX_ROW_GAP: f64 = 96.0;
/// Between arrows at the edge of one box.
const PORT_GAP: f64 = 18.0;

impl Grid {
    /// The top and bottom of each row. Arrows that go far sideways get more room to do it in.
    pub(super) fn bands(&self) -> Vec<(f64, f64)> {
        let mut top = 0.0;
        let bands = self.rows.iter().map(|row| {
            let cells = || row.iter().map(|&cell| &self.cells[cell]);
            let band = (
                top,
                top + cells().map(|cell| cell.size.height).fold(0.0, f64::max),
            );
            let reaches = cells().flat_map(|cell| {
                cell.below
                    .iter()
                    .map(|&to| (self.cells[to].x - cell.x).abs())
            });
            top = band.1
                + (reaches.fold(0.0, f64::max) / 4.0)
                    .clamp(MIN_ROW_GAP, MAX_ROW_GAP)
                    .round();
            band
        });
        bands.collect()
    }

    /// Where on the edge of `cell` the arrow to `other`, one of `others`, meets it.
    fn port(&self, cell: &Cell, others: &[usize], other: usize) -> f64 {
        let x = self.cells[other].x;
        let before = others
            .iter()
            .filter(|&&each| self.cells[each].x < x)
            .count() as f64;
        let gaps = (others.len() - 1) as f64;
        let gap = PORT_GAP.min(cell.size.width * 0.7 / gaps.max(1.0));
        // An arrow that can go straight down does, and the others make room on either side of it.
        let straight = others
            .iter()
            .find(|&&each| (self.cells[each].x - cell.x).abs() < 1.0);
        let middle = straight
            .filter(|_| gap * gaps < cell.size.width * 0.4)
            .map_or(gaps / 2.0, |&straight| {
                others
                    .iter()
                    .filter(|&&each| self.cells[each].x < self.cells[straight].x)
                    .count() as f64
            });
        cell.x + (before - middle) * gap
    }

    pub(super) fn route(&self, chain: &[usize], bands: &[(f64, f64)]) -> Vec<Point> {
        let mut points = Vec::new();
        for pair in chain.windows(2) {
            let (from, to) = (&self.cells[pair[0]], &self.cells[pair[1]]);
            let (top, bottom) = bands[from.row];
            let x = self.port(from, &from.below, pair[1]);
            if points.is_empty() {
                let y = top + from.size.height;
                points.push(Point { x, y });
            }
            // Straight down to the bottom of the row, so as to clear any taller neighbour.
            points.push(Point { x, y: bottom });
            points.push(Point {
                x: self.port(to, &to.above, pair[0]),
                y: bands[to.row].0,
            });
        }
        points.dedup();
        points
    }
}
