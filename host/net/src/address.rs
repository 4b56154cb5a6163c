//! Which addresses a granted name may resolve to.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// Allows every public address, and the private ones that the operator granted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct AddressPolicy {
    is_open: bool,
    addresses: BTreeSet<(IpAddr, u16)>,
    loopback_ports: BTreeSet<u16>,
}

impl AddressPolicy {
    /// Allows every address. It is for hosts that the operator chose, and never for a plugin's
    /// choice.
    pub fn open() -> Self {
        Self {
            is_open: true,
            ..Self::default()
        }
    }

    /// Adds one address.
    pub fn grant(&mut self, address: IpAddr, port: u16) {
        self.addresses.insert((address, port));
    }

    /// Adds this port of every loopback address.
    pub fn grant_loopback(&mut self, port: u16) {
        self.loopback_ports.insert(port);
    }

    pub(crate) fn allows(&self, address: SocketAddr) -> bool {
        let (ip, port) = (address.ip().to_canonical(), address.port());
        let public = match ip {
            IpAddr::V4(ip) => is_public_v4(ip),
            IpAddr::V6(ip) => is_public_v6(ip),
        };
        public
            || self.is_open
            || self.addresses.contains(&(ip, port))
            || (ip.is_loopback() && self.loopback_ports.contains(&port))
    }
}

fn is_public_v4(ip: Ipv4Addr) -> bool {
    let special = matches!(
        ip.octets(),
        [0, ..] // this host
            | [100, 64..=127, ..] // carrier-grade NAT
            | [192, 0, 0, _] // protocol assignments
            | [198, 18..=19, ..] // benchmarking
            | [224..=255, ..] // multicast, reserved and broadcast
    );
    !(special || ip.is_loopback() || ip.is_private() || ip.is_link_local() || ip.is_documentation())
}

fn is_public_v6(ip: Ipv6Addr) -> bool {
    let carries_public =
        |high: u16, low: u16| is_public_v4((u32::from(high) << 16 | u32::from(low)).into());
    match ip.segments() {
        // NAT64 and 6to4 addresses are routed to the IPv4 address that they embed.
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
            carries_public(high, low)
        }
        // IETF protocol assignments (including Teredo), and documentation ranges.
        [0x2001, 0..=0x1ff | 0xdb8, ..] | [0x3fff, 0..=0xfff, ..] => false,
        // Global unicast.
        [first, ..] => (0x2000..=0x3fff).contains(&first),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allows(policy: &AddressPolicy, ip: &str, port: u16) -> bool {
        policy.allows(SocketAddr::new(ip.parse().unwrap(), port))
    }

    #[test]
    fn inner_addresses_are_refused_in_every_disguise() {
        let inner = "127.0.0.1 127.9.9.9 0.0.0.0 10.1.2.3 172.16.0.1 172.31.255.255 192.168.1.1 \
            169.254.1.1 100.64.0.1 192.0.0.8 198.18.0.1 224.0.0.1 255.255.255.255 :: ::1 fe80::1 \
            fc00::1 fd12::1 fec0::1 ff02::1 ::ffff:127.0.0.1 ::ffff:10.0.0.1 ::10.0.0.1 \
            ::ffff:0:10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1 2002:7f00:1:: 2001::1 2001:db8::1";
        for ip in inner.split_whitespace() {
            assert!(!allows(&AddressPolicy::default(), ip, 443), "{ip}");
        }
    }

    #[test]
    fn public_addresses_are_allowed() {
        let public =
            "1.2.3.4 172.32.0.1 100.128.0.1 ::ffff:1.2.3.4 64:ff9b::1.2.3.4 2002:102:304:: 2a00::1";
        for ip in public.split_whitespace() {
            assert!(allows(&AddressPolicy::default(), ip, 443), "{ip}");
        }
    }

    #[test]
    fn a_granted_address_is_allowed_on_its_port_only() {
        let mut granted = AddressPolicy::default();
        granted.grant([10, 0, 0, 5].into(), 8080);
        granted.grant_loopback(9000);
        assert!(allows(&granted, "10.0.0.5", 8080));
        assert!(allows(&granted, "::ffff:10.0.0.5", 8080));
        assert!(allows(&granted, "127.0.0.1", 9000));
        assert!(allows(&granted, "::1", 9000));
        assert!(!allows(&granted, "10.0.0.5", 9000));
        assert!(!allows(&granted, "10.0.0.6", 8080));
        assert!(!allows(&granted, "127.0.0.1", 8080));
    }
}
