//! Arranges boxes in rows so that every arrow points down, after Sugiyama: put each box in a row,
//! order the rows to avoid crossings, then slide the boxes towards their neighbours.

use super::TooLarge;

/// The most boxes and places where an arrow passes through a row. A chain whose every step also
/// feeds the last needs these in the square of its length.
const MAX_CELLS: usize = 50_000;

const BOX_GAP: f64 = 24.0;
const ARROW_GAP: f64 = 14.0;
const MIN_ROW_GAP: f64 = 40.0;
const MAX_ROW_GAP: f64 = 96.0;
/// Between arrows at the edge of one box.
const PORT_GAP: f64 = 18.0;
const SWEEPS: usize = 12;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Point {
    pub(super) x: f64,
    pub(super) y: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Size {
    pub(super) width: f64,
    pub(super) height: f64,
}

pub(super) struct Layout {
    pub(super) size: Size,
    /// The top left corner of each box.
    pub(super) corners: Vec<Point>,
    /// For each arrow, the points that it passes through, heading straight down at each.
    pub(super) routes: Vec<Vec<Point>>,
}

/// A box, or the place where an arrow passes through a row.
#[derive(Default)]
struct Cell {
    /// Zero for a passing arrow.
    size: Size,
    row: usize,
    /// Its centre, or while rows are being ordered, its position in its row.
    x: f64,
    above: Vec<usize>,
    below: Vec<usize>,
}

struct Grid {
    cells: Vec<Cell>,
    rows: Vec<Vec<usize>>,
}

/// `edges` must hold no cycle.
pub(super) fn arrange(sizes: &[Size], edges: &[(usize, usize)]) -> Result<Layout, TooLarge> {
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
        size: Size {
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
    fn add(&mut self, size: Size, row: usize) -> usize {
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
        let passing = between.map(|row| self.add(Size::default(), row));
        let chain: Vec<_> = [from].into_iter().chain(passing).chain([to]).collect();
        for pair in chain.windows(2) {
            self.cells[pair[0]].below.push(pair[1]);
            self.cells[pair[1]].above.push(pair[0]);
        }
        chain
    }

    /// The rows from the top down on even sweeps, and from the bottom up on odd ones.
    fn sweep(&self, number: usize) -> (bool, Vec<usize>) {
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

    /// Gives each cell its centre, and tells the width of the whole.
    fn slide(&mut self) -> f64 {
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
    fn wish(&self, cell: &Cell, down: bool) -> (f64, f64) {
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
            let (wish, weight) = self.wish(cell, down);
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

    /// The top and bottom of each row. Arrows that go far sideways get more room to do it in.
    fn bands(&self) -> Vec<(f64, f64)> {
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

    fn route(&self, chain: &[usize], bands: &[(f64, f64)]) -> Vec<Point> {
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

#[cfg(test)]
mod tests {
    use super::*;

    const BOX: Size = Size {
        width: 100.0,
        height: 40.0,
    };

    #[test]
    fn boxes_never_overlap_and_arrows_go_down_around_them() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..100 {
            let count = random.usize(1..20);
            let sizes: Vec<_> = (0..count)
                .map(|_| Size {
                    width: random.u8(60..).into(),
                    height: random.u8(30..).into(),
                })
                .collect();
            let pairs = (0..count).flat_map(|to| (0..to).map(move |from| (from, to)));
            let edges: Vec<_> = pairs.filter(|_| random.u8(..5) == 0).collect();
            let layout = arrange(&sizes, &edges).unwrap();

            let boxes = || layout.corners.iter().zip(&sizes);
            let touching = |x: (f64, f64), y: (f64, f64)| {
                let touches = |(at, size): &(&Point, &Size)| {
                    x.0 < at.x + size.width && at.x < x.1 && y.0 < at.y + size.height && at.y < y.1
                };
                boxes().filter(touches).count()
            };
            for (at, size) in boxes() {
                assert_eq!(
                    touching((at.x, at.x + size.width), (at.y, at.y + size.height)),
                    1
                );
                assert!(at.x > -1e-6 && at.x + size.width < layout.size.width + 1e-6);
            }
            for (route, &(from, to)) in layout.routes.iter().zip(&edges) {
                assert_eq!(route[0].y, layout.corners[from].y + sizes[from].height);
                assert_eq!(route[route.len() - 1].y, layout.corners[to].y);
                for pair in route.windows(2) {
                    let (a, b) = (pair[0], pair[1]);
                    assert!(a.y < b.y);
                    assert_eq!(touching((a.x.min(b.x), a.x.max(b.x)), (a.y, b.y)), 0);
                }
            }
        }
    }

    #[test]
    fn crossed_chains_are_untangled_and_straightened() {
        let layout = arrange(&[BOX; 4], &[(0, 3), (1, 2)]).unwrap();
        assert_eq!(layout.corners[0].x, layout.corners[3].x);
        assert_eq!(layout.corners[1].x, layout.corners[2].x);
    }
}
