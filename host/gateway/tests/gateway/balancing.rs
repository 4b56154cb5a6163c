//! How each algorithm spreads requests.

use crate::support::{ROUTE, Rig, app, spread};
use crate::upstream::Upstream;

fn upstreams<const N: usize>() -> [Upstream; N] {
    std::array::from_fn(|_| Upstream::start())
}

#[tokio::test]
async fn round_robin_takes_each_in_turn_in_both_directions() {
    let targets = upstreams::<3>();
    let rig = Rig::new(&app(&targets, ROUTE));
    let mut names = rig.names(0..7).await;
    for _ in 0..5 {
        names.push(rig.get("/").await.name());
    }
    let in_turn = targets.iter().cycle().take(12).map(|it| it.url.clone());
    assert_eq!(names, in_turn.collect::<Vec<_>>());
}

#[tokio::test]
async fn random_is_even_but_in_no_order() {
    fastrand::seed(1);
    let targets = upstreams::<3>();
    let names = Rig::new(&app(&targets, "algorithm = 'random'"))
        .names(0..300)
        .await;
    assert!(names.windows(2).any(|pair| pair[0] == pair[1]));
    let counts = spread(names);
    assert!(
        targets
            .iter()
            .all(|it| (60..140).contains(&counts[&it.url])),
        "{counts:?}"
    );
}

#[tokio::test]
async fn least_connections_avoids_a_busy_target_until_it_is_free() {
    let targets = upstreams::<3>();
    let rig = Rig::new(&app(&targets, "algorithm = 'least_connections'"));
    let hold = |rig: std::sync::Arc<Rig>| {
        tokio::spawn(async move { rig.call("", "/hold").await.unwrap().name() })
    };
    let held: Vec<_> = (0..6).map(|_| hold(rig.clone())).collect();
    for target in &targets {
        target.await_held(2).await;
    }
    targets[1].state.gate.add_permits(2);
    crate::support::eventually("two are answered", || {
        held.iter().filter(|it| it.is_finished()).count() == 2
    })
    .await;
    assert_eq!(
        spread(rig.names(0..12).await),
        [(targets[1].url.clone(), 12)].into()
    );

    targets
        .iter()
        .for_each(|target| target.state.gate.add_permits(2));
    futures::future::try_join_all(held).await.unwrap();
    assert_eq!(
        spread(rig.names(0..12).await)
            .into_values()
            .collect::<Vec<_>>(),
        [4, 4, 4]
    );
}

#[tokio::test]
async fn sticky_keeps_a_run_on_its_target_and_moves_only_those_that_it_must() {
    const STICKY: &str = "algorithm = 'sticky'";
    let targets = upstreams::<4>();
    let rig = Rig::new(&app(&targets[..3], STICKY));
    let before = rig.names(0..240).await;
    let counts = spread(before.clone());
    assert!(
        counts.len() == 3 && counts.values().all(|count| (35..125).contains(count)),
        "{counts:?}"
    );
    // As another process would, with the targets in another order.
    let other = Rig::new(&app(targets[..3].iter().rev(), STICKY));
    assert_eq!(other.names(0..240).await, before);

    rig.load(&app(&targets, STICKY));
    let grown = rig.names(0..240).await;
    let moved: Vec<_> = grown
        .iter()
        .zip(&before)
        .filter(|(now, then)| now != then)
        .collect();
    assert!(moved.iter().all(|(now, _)| **now == targets[3].url));
    assert!((20..105).contains(&moved.len()), "{}", moved.len());

    rig.load(&app(&targets[1..], STICKY));
    for (now, then) in rig.names(0..240).await.iter().zip(&grown) {
        assert_eq!(now != then, *then == targets[0].url);
    }
}

#[tokio::test]
async fn sticky_keeps_a_client_on_its_target() {
    let targets = upstreams::<3>();
    let rig = Rig::new(&app(
        &targets,
        &format!("algorithm = 'sticky'\n{ROUTE}sticky_header = 'X-User'"),
    ));
    let (mut by_address, mut by_header) = (Vec::new(), Vec::new());
    for user in 0..60 {
        by_address.push(
            rig.send(rig.request("GET", "/").header("connection", "close"), "")
                .await
                .name(),
        );
        by_header.push(
            rig.send(rig.request("GET", "/").header("x-user", user % 30), "")
                .await
                .name(),
        );
    }
    assert_eq!(spread(by_address).len(), 1);
    assert_eq!(by_header[..30], by_header[30..]);
    assert!(spread(by_header).len() > 1);
}
