//! Lays out connected boxes, after Sugiyama: puts each box in a row, orders the rows to avoid
//! crossings, slides the boxes towards their neighbours, and routes the arrows.

use super::{Extent, Layout, Point, TooLarge};

/// The most boxes and places where an arrow passes through a row. A chain whose every step also
/// feeds the last needs these in the square of its length.
const MAX_CELLS: usize = 50_000;

pub(super) const SWEEPS: usize = 12;

/// A box, or the place where an arrow passes through a row.
#[derive(Default)]
pub(super) struct Cell {
    /// Zero for a passing arrow.
    pub(super) size: Extent,
    pub(super) row: usize,
    /// Its centre, or while rows are being ordered, its position in its row.
    pub(super) x: f64,
    pub(super) above: Vec<usize>,
    pub(super) below: Vec<usize>,
}

pub(super) struct Grid {
    pub(super) cells: Vec<Cell>,
    pub(super) rows: Vec<Vec<usize>>,
}

/// `edges` must hold no cycle.
pub(super) fn arrange(sizes: &[Extent], edges: &[(usize, usize)]) -> Result<Layout, TooLarge> {
    let rows = assign_rows(sizes.len(), edges);
    let lengths: usize = edges.iter().map(|&(from, to)| rows[to] - rows[from]).sum();
    if sizes.len() + lengths > MAX_CELLS {
        return Err(TooLarge::Picture);
    }
    let mut grid = Grid {
        cells: Vec::new(),
        rows: vec![Vec::new(); rows.iter().max().map_or(0, |last| last + 1)],
    };
    for (size, row) in sizes.iter().zip(rows) {
        grid.add(*size, row);
    }
    let chains: Vec<_> = edges
        .iter()
        .map(|&(from, to)| grid.connect(from, to))
        .collect();
    grid.order();
    let width = grid.slide();
    let bands = grid.bands();
    let corner = |cell: &Cell| Point {
        x: cell.x - cell.size.width / 2.0,
        y: bands[cell.row].0,
    };
    Ok(Layout {
        size: Extent {
            width,
            height: bands.last().map_or(0.0, |(_, bottom)| *bottom),
        },
        corners: grid.cells[..sizes.len()].iter().map(corner).collect(),
        routes: chains
            .iter()
            .map(|chain| grid.route(chain, &bands))
            .collect(),
    })
}

/// Each box goes as high as it can, unless moving it down shortens more arrows than it lengthens.
fn assign_rows(count: usize, edges: &[(usize, usize)]) -> Vec<usize> {
    let (mut below, mut incoming) = (vec![Vec::new(); count], vec![0; count]);
    for &(from, to) in edges {
        below[from].push(to);
        incoming[to] += 1;
    }
    let (mut rows, mut waiting) = (vec![0; count], incoming.clone());
    let mut sorted: Vec<_> = (0..count).filter(|&node| incoming[node] == 0).collect();
    for next in 0..count {
        let from = sorted[next];
        for &to in &below[from] {
            rows[to] = rows[to].max(rows[from] + 1);
            waiting[to] -= 1;
            if waiting[to] == 0 {
                sorted.push(to);
            }
        }
    }
    for &node in sorted
        .iter()
        .rev()
        .filter(|&&node| below[node].len() > incoming[node])
    {
        rows[node] = below[node]
            .iter()
            .map(|&to| rows[to] - 1)
            .min()
            .unwrap_or(rows[node]);
    }
    rows
}

impl Grid {
    fn add(&mut self, size: Extent, row: usize) -> usize {
        self.rows[row].push(self.cells.len());
        self.cells.push(Cell {
            size,
            row,
            ..Cell::default()
        });
        self.cells.len() - 1
    }

    /// Gives the cells that an arrow goes through, one in each row.
    fn connect(&mut self, from: usize, to: usize) -> Vec<usize> {
        let between = self.cells[from].row + 1..self.cells[to].row;
        let passing = between.map(|row| self.add(Extent::default(), row));
        let chain: Vec<_> = [from].into_iter().chain(passing).chain([to]).collect();
        for pair in chain.windows(2) {
            self.cells[pair[0]].below.push(pair[1]);
            self.cells[pair[1]].above.push(pair[0]);
        }
        chain
    }

    /// The rows from the top down on even sweeps, and from the bottom up on odd ones.
    pub(super) fn sweep(&self, number: usize) -> (bool, Vec<usize>) {
        let (down, mut rows) = (number.is_multiple_of(2), Vec::from_iter(0..self.rows.len()));
        if !down {
            rows.reverse();
        }
        (down, rows)
    }

    fn number(&mut self, row: usize) {
        for (position, &cell) in self.rows[row].iter().enumerate() {
            self.cells[cell].x = position as f64;
        }
    }

    /// Sorts each row by the mean position of its neighbours, and keeps the best order seen.
    /// The order written wins a tie.
    fn order(&mut self) {
        (0..self.rows.len()).for_each(|row| self.number(row));
        let mut best = (self.crossings(), self.rows.clone());
        for sweep in 0..SWEEPS {
            let (down, rows) = self.sweep(sweep);
            for row in rows {
                let keyed = self.rows[row].iter().map(|&at| {
                    let cell = &self.cells[at];
                    let others = if down { &cell.above } else { &cell.below };
                    let sum: f64 = others.iter().map(|&other| self.cells[other].x).sum();
                    (
                        if others.is_empty() {
                            cell.x
                        } else {
                            sum / others.len() as f64
                        },
                        at,
                    )
                });
                let mut keyed: Vec<_> = keyed.collect();
                keyed.sort_by(|a, b| a.0.total_cmp(&b.0));
                self.rows[row] = keyed.into_iter().map(|(_, cell)| cell).collect();
                self.number(row);
            }
            let crossings = self.crossings();
            if crossings < best.0 {
                best = (crossings, self.rows.clone());
            }
        }
        self.rows = best.1;
    }

    fn crossings(&self) -> usize {
        let mut crossings = 0;
        for row in &self.rows {
            // Where the arrows from cells further left land, in rising order.
            let mut landed: Vec<f64> = Vec::new();
            for &cell in row {
                let ends = || {
                    self.cells[cell]
                        .below
                        .iter()
                        .map(|&below| self.cells[below].x)
                };
                let passed =
                    |end: f64| landed.len() - landed.partition_point(|&other| other <= end);
                crossings += ends().map(passed).sum::<usize>();
                for end in ends() {
                    landed.insert(landed.partition_point(|&other| other <= end), end);
                }
            }
        }
        crossings
    }
}
