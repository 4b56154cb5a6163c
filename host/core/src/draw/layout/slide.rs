//! Moves the cells of each row sideways, to shorten and straighten the arrows.

use super::BOX_GAP;
use super::grid::{Cell, Grid, SWEEPS};

const ARROW_GAP: f64 = 14.0;

impl Grid {
    /// Gives each cell its centre, and tells the width of the whole.
    pub(super) fn slide(&mut self) -> f64 {
        self.cells.iter_mut().for_each(|cell| cell.x = 0.0);
        // An odd count, so that the last sweep lines each box up under those that it waits for.
        for sweep in 0..=2 * SWEEPS {
            let (down, rows) = self.sweep(sweep);
            rows.into_iter().for_each(|row| self.slide_row(row, down));
        }
        let edges = |side: f64| {
            self.cells
                .iter()
                .map(move |cell| cell.x + side * cell.size.width / 2.0)
        };
        let left = edges(-1.0).fold(f64::INFINITY, f64::min);
        let right = edges(1.0).fold(f64::NEG_INFINITY, f64::max);
        self.cells.iter_mut().for_each(|cell| cell.x -= left);
        right - left
    }

    /// Where a cell would like to be, and how much that matters.
    fn preferred_position(&self, cell: &Cell, down: bool) -> (f64, f64) {
        let (near, far) = if down {
            (&cell.above, &cell.below)
        } else {
            (&cell.below, &cell.above)
        };
        let others = if near.is_empty() { far } else { near };
        // Boxes line up with boxes where they can, and long arrows bend around them.
        let is_box = |cell: &Cell| cell.size.width > 0.0;
        let has_box = others.iter().any(|&other| is_box(&self.cells[other]));
        let others = others.iter().map(|&other| &self.cells[other]);
        let places: Vec<_> = others
            .filter(|other| is_box(other) == has_box)
            .map(|other| other.x)
            .collect();
        match places.len() {
            0 => (cell.x, 1e-6),
            count => (
                places.iter().sum::<f64>() / count as f64,
                if is_box(cell) { 1.0 } else { 1e-3 },
            ),
        }
    }

    /// Moves a row's cells as near to their wishes as their order and widths allow. Cells that would
    /// overlap are pooled into a block, which sits at the weighted mean of its members' wishes.
    fn slide_row(&mut self, row: usize, down: bool) {
        struct Block {
            weighted: f64,
            weight: f64,
            count: usize,
        }
        let mut offsets: Vec<f64> = Vec::new();
        let mut blocks: Vec<Block> = Vec::new();
        let mut previous: Option<f64> = None;
        for &cell in &self.rows[row] {
            let cell = &self.cells[cell];
            let width = cell.size.width;
            let offset = previous
                .zip(offsets.last())
                .map_or(0.0, |(before, offset)| {
                    let gap = if before > 0.0 && width > 0.0 {
                        BOX_GAP
                    } else {
                        ARROW_GAP
                    };
                    offset + (before + width) / 2.0 + gap
                });
            let (wish, weight) = self.preferred_position(cell, down);
            let mut block = Block {
                weighted: (wish - offset) * weight,
                weight,
                count: 1,
            };
            while let Some(left) =
                blocks.pop_if(|left| left.weighted / left.weight > block.weighted / block.weight)
            {
                block.weighted += left.weighted;
                block.weight += left.weight;
                block.count += left.count;
            }
            blocks.push(block);
            offsets.push(offset);
            previous = Some(width);
        }
        let starts = blocks
            .iter()
            .flat_map(|block| std::iter::repeat_n(block.weighted / block.weight, block.count));
        for ((&cell, offset), start) in self.rows[row].iter().zip(offsets).zip(starts) {
            self.cells[cell].x = start + offset;
        }
    }
}
