//! The configured `routes`, in the programs' longest-prefix-match trie.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Map, MapData};
use ipnet::IpNet;

use super::maps::as_number;
use crate::config::{MAX_ROUTES, Route};
use crate::wire::Kind;

/// Each route has two entries, and during a reload the old and the new ones are both there.
pub const CAPACITY: u32 = 4 * MAX_ROUTES as u32;
/// Under this in place of a server, the trie says where an address leads. Under a server, it says
/// whether that server may use the address.
const ANY_SERVER: u32 = u32::MAX;

/// `struct route_key` after its length: the server, the kind of address, and the address.
type KeyBytes = [u8; 4 + 8 + 16];

pub struct RouteTrie {
    trie: LpmTrie<MapData, KeyBytes, u32>,
    present: BTreeMap<(u32, IpNet), u32>,
}

impl RouteTrie {
    pub(super) fn new(map: Map) -> Result<Self> {
        Ok(Self {
            trie: map.try_into()?,
            present: BTreeMap::new(),
        })
    }

    /// Adds before it removes, so that an address that both lists cover never lacks a route.
    pub fn set(&mut self, routes: &[Route]) -> Result<()> {
        let entries =
            |it: &Route| [ANY_SERVER, it.via.0].map(|under| ((under, it.prefix), it.via.0));
        let wanted: BTreeMap<_, _> = routes.iter().flat_map(entries).collect();
        for (&(under, prefix), &via) in &wanted {
            if self.present.get(&(under, prefix)) != Some(&via) {
                let added = self.trie.insert(&key(under, prefix), via, 0);
                added.with_context(|| format!("cannot give the programs the route to {prefix}"))?;
                self.present.insert((under, prefix), via);
            }
        }
        let stale = self.present.keys().filter(|it| !wanted.contains_key(it));
        for (under, prefix) in stale.copied().collect::<Vec<_>>() {
            let removed = self.trie.remove(&key(under, prefix));
            removed
                .with_context(|| format!("cannot take the route to {prefix} from the programs"))?;
            self.present.remove(&(under, prefix));
        }
        Ok(())
    }
}

fn key(under: u32, prefix: IpNet) -> Key<KeyBytes> {
    let kind = match prefix {
        IpNet::V4(_) => Kind::IPV4,
        IpNet::V6(_) => Kind::IPV6,
    };
    let mut bytes = KeyBytes::default();
    bytes[..4].copy_from_slice(&under.to_ne_bytes());
    bytes[4..12].copy_from_slice(&u64::from(kind.0).to_ne_bytes());
    bytes[12..].copy_from_slice(&as_number(prefix.network()).to_be_bytes());
    let host_bits = prefix.max_prefix_len() - prefix.prefix_len();
    Key::new(8 * bytes.len() as u32 - u32::from(host_bits), bytes)
}
