//! Arranges boxes so that every arrow points down.

mod grid;
mod route;
mod slide;

use super::TooLarge;

const BOX_GAP: f64 = 24.0;

/// Parts with no arrow between them stand side by side up to this width, and then start a new shelf.
const SHELF_WIDTH: f64 = 1100.0;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Point {
    pub(super) x: f64,
    pub(super) y: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Extent {
    pub(super) width: f64,
    pub(super) height: f64,
}

pub(super) struct Layout {
    pub(super) size: Extent,
    /// The top left corner of each box.
    pub(super) corners: Vec<Point>,
    /// For each arrow, the points that it passes through, heading straight down at each.
    pub(super) routes: Vec<Vec<Point>>,
}

/// Boxes that arrows join, as positions in the whole.
#[derive(Default)]
struct ConnectedPart {
    boxes: Vec<usize>,
    edges: Vec<usize>,
}

/// `edges` must hold no cycle.
pub(super) fn arrange(sizes: &[Extent], edges: &[(usize, usize)]) -> Result<Layout, TooLarge> {
    let mut whole = Layout {
        size: Extent::default(),
        corners: vec![Point::default(); sizes.len()],
        routes: vec![Vec::new(); edges.len()],
    };
    let mut origin = Point::default();
    // Each part has rows of its own, so that a tall box does not stretch arrows unrelated to it.
    for part in parts(sizes.len(), edges) {
        let within = |node| part.boxes.partition_point(|&other| other < node);
        let sizes: Vec<_> = part.boxes.iter().map(|&node| sizes[node]).collect();
        let ends = part
            .edges
            .iter()
            .map(|&edge| (within(edges[edge].0), within(edges[edge].1)));
        let layout = grid::arrange(&sizes, &ends.collect::<Vec<_>>())?;

        if origin.x > 0.0 && origin.x + layout.size.width > SHELF_WIDTH.max(whole.size.width) {
            origin = Point {
                x: 0.0,
                y: whole.size.height + BOX_GAP,
            };
        }
        let moved = |point: &Point| Point {
            x: origin.x + point.x,
            y: origin.y + point.y,
        };
        for (&node, corner) in part.boxes.iter().zip(&layout.corners) {
            whole.corners[node] = moved(corner);
        }
        for (&edge, route) in part.edges.iter().zip(&layout.routes) {
            whole.routes[edge] = route.iter().map(moved).collect();
        }
        whole.size.width = whole.size.width.max(origin.x + layout.size.width);
        whole.size.height = whole.size.height.max(origin.y + layout.size.height);
        origin.x += layout.size.width + BOX_GAP;
    }
    Ok(whole)
}

/// The connected parts, in the order of their first boxes.
fn parts(count: usize, edges: &[(usize, usize)]) -> Vec<ConnectedPart> {
    fn first_of(links: &mut [usize], mut node: usize) -> usize {
        while links[node] != node {
            links[node] = links[links[node]];
            node = links[node];
        }
        node
    }
    let mut links = Vec::from_iter(0..count);
    for &(from, to) in edges {
        let (a, b) = (first_of(&mut links, from), first_of(&mut links, to));
        links[a.max(b)] = a.min(b);
    }
    let mut parts: Vec<_> = (0..count).map(|_| ConnectedPart::default()).collect();
    for node in 0..count {
        parts[first_of(&mut links, node)].boxes.push(node);
    }
    for (edge, &(from, _)) in edges.iter().enumerate() {
        parts[first_of(&mut links, from)].edges.push(edge);
    }
    parts.retain(|part| !part.boxes.is_empty());
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOX: Extent = Extent {
        width: 100.0,
        height: 40.0,
    };

    #[test]
    fn boxes_never_overlap_and_arrows_go_down_around_them() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..100 {
            let count = random.usize(1..20);
            let sizes: Vec<_> = (0..count)
                .map(|_| Extent {
                    width: random.u8(60..).into(),
                    height: random.u8(30..).into(),
                })
                .collect();
            let pairs = (0..count).flat_map(|to| (0..to).map(move |from| (from, to)));
            let edges: Vec<_> = pairs.filter(|_| random.u8(..5) == 0).collect();
            let layout = arrange(&sizes, &edges).unwrap();

            let boxes = || layout.corners.iter().zip(&sizes);
            let touching = |x: (f64, f64), y: (f64, f64)| {
                let touches = |(at, size): &(&Point, &Extent)| {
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
    fn crossed_branches_are_untangled_and_straightened() {
        let layout = arrange(&[BOX; 5], &[(0, 1), (0, 2), (1, 4), (2, 3)]).unwrap();
        let x = |node: usize| layout.corners[node].x.round();
        assert_eq!((x(1), x(2)), (x(4), x(3)));
        assert_eq!(x(0), f64::midpoint(x(1), x(2)));
    }
}
