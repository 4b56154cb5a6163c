//! The keys under which the store lists the segments that a step was active in.

/// The elements of a map, or the turns of a loop, share a key in blocks of this many. They mostly
/// run together, so a segment needs a few keys rather than one for each step.
const BLOCK: u64 = 256;

/// The key for a step's events. Steps may share one, which only costs a segment read for nothing.
pub fn events_key(path: &str) -> i64 {
    let around_last_turn = path.rsplit_once('[').and_then(|(before, rest)| {
        let (turn, after) = rest.split_once(']')?;
        Some((before, turn.parse::<u64>().ok()?, after))
    });
    let (before, turn, after) = around_last_turn.unwrap_or((path, 0, ""));
    // FNV-1a, since the value is stored and must be the same in every release.
    let bytes = before.bytes().chain([b'[']).chain(after.bytes());
    let words = bytes.map(u64::from).chain([turn / BLOCK]);
    let hash = words.fold(0xcbf2_9ce4_8422_2325_u64, |hash, word| {
        (hash ^ word).wrapping_mul(0x0100_0000_01b3)
    });
    (hash << 1) as i64
}

/// The key for a step's log lines.
pub fn logs_key(path: &str) -> i64 {
    events_key(path) | 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbouring_elements_share_a_key() {
        let key = events_key("a[7]/m[256]/s");
        assert_eq!(events_key("a[7]/m[511]/s"), key);
        for other in ["a[7]/m[255]/s", "a[8]/m[256]/s", "a[7]/m[256]/t", "a[7]/m"] {
            assert_ne!(events_key(other), key, "{other}");
        }
        assert_ne!(logs_key("a[7]/m[256]/s"), key);
    }

    #[test]
    fn a_stored_key_never_changes() {
        assert_eq!(events_key("ship[300]/label"), -5_040_702_961_951_399_840);
    }
}
