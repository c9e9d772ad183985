//! The fill order beside the others that it was chosen from.

use super::Error;
use super::partial::Figures;
use crate::routing::Router;
use crate::topology::fill::Layer;
use crate::topology::membership::MIN_SERVERS;
use crate::topology::{Fabric, Membership, Server};

/// Every size is worked out in full, so the time grows with the cube of the servers.
pub const MAX_COMPARED: u32 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The fill order: box by box, and each layer a column at a time.
    BoxColumns,
    /// Box by box, and each layer a row at a time.
    BoxRows,
    /// A row at a time, in order of value.
    Rows,
    /// In order of index, which is a column at a time.
    Index,
}

impl Order {
    pub const ALL: [Self; 4] = [Self::BoxColumns, Self::BoxRows, Self::Rows, Self::Index];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::BoxColumns => "box-columns",
            Self::BoxRows => "box-rows",
            Self::Rows => "rows",
            Self::Index => "index",
        }
    }

    /// The figures for each number of servers from two up; `None` where they are not connected.
    pub fn curve(self, router: &Router) -> Result<Vec<Option<Figures>>, Error> {
        let fabric = router.fabric();
        if fabric.server_count() > MAX_COMPARED {
            return Err(Error::TooManySizes(fabric));
        }
        let mut servers: Vec<_> = fabric.servers().collect();
        servers.sort_by_key(|&server| self.key(fabric, server));
        let whole = Membership::whole(fabric);
        let figures = |count| Figures::new(router, &whole.without(&servers[count..]).ok()?);
        Ok((MIN_SERVERS as usize..=servers.len())
            .map(figures)
            .collect())
    }

    /// A row begins with the server whose left NIC goes to a switch that is in use already.
    fn key(self, fabric: Fabric, server: Server) -> [u32; 4] {
        let (k, row, layer) = (fabric.k(), fabric.row(server), Layer::of(fabric, server));
        let after = |position: u32| (fabric.column(server) + k - 1 - position) % k;
        match self {
            Self::BoxColumns => [fabric.rank(server), 0, 0, 0],
            Self::BoxRows => [layer.value, layer.position, row, after(layer.position)],
            Self::Rows => [row, after(layer.position), 0, 0],
            Self::Index => [server.0, 0, 0, 0],
        }
    }
}
