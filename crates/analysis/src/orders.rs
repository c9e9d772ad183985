//! Compares the fill order with three other orders in which a fabric could gain its servers.
//!
//! [`dpillar_topology::fill`] defines the fill order, and the boxes and layers that it grows by.

use dpillar_routing::Router;
use dpillar_topology::fill::Layer;
use dpillar_topology::membership::MIN_SERVERS;
use dpillar_topology::{Fabric, Membership, Server};

use super::error::{Error, MAX_COMPARED};
use super::partial::FabricFigures;

/// An order in which servers are added to a fabric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GrowthOrder {
    /// The fill order: box by box, and each layer a column at a time.
    BoxColumns,
    /// Box by box, and each layer a row at a time.
    BoxRows,
    /// A row at a time, in order of value.
    Rows,
    /// In order of index, which is a column at a time.
    Index,
}

impl GrowthOrder {
    pub const ALL: [Self; 4] = [Self::BoxColumns, Self::BoxRows, Self::Rows, Self::Index];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::BoxColumns => "box-columns",
            Self::BoxRows => "box-rows",
            Self::Rows => "rows",
            Self::Index => "index",
        }
    }

    /// The figures for each number of servers, from two to the full fabric. An entry is `None` if
    /// that many servers are not connected.
    pub fn curve(self, router: &Router) -> Result<Vec<Option<FabricFigures>>, Error> {
        let fabric = router.fabric();
        if fabric.server_count() > MAX_COMPARED {
            return Err(Error::TooManySizes(fabric));
        }
        let mut servers: Vec<_> = fabric.servers().collect();
        servers.sort_by_key(|&server| self.sort_key(fabric, server));
        let whole = Membership::whole(fabric);
        let figures = |count| FabricFigures::new(router, &whole.without(&servers[count..]).ok()?);
        Ok((MIN_SERVERS as usize..=servers.len())
            .map(figures)
            .collect())
    }

    /// Servers are added in ascending order of this key.
    fn sort_key(self, fabric: Fabric, server: Server) -> [u32; 4] {
        let k = fabric.k();
        let row = fabric.row(server);
        let layer = Layer::of(fabric, server);
        // A row begins with the server whose left NIC goes to a switch that is in use already.
        let place_in_row = (fabric.column(server) + k - 1 - layer.position) % k;
        match self {
            Self::BoxColumns => [fabric.rank(server), 0, 0, 0],
            Self::BoxRows => [layer.value, layer.position, row, place_in_row],
            Self::Rows => [row, place_in_row, 0, 0],
            Self::Index => [server.0, 0, 0, 0],
        }
    }
}
