//! Reproduces every result table of the paper, and compares each printed figure with ours.
//!
//! `published` holds the printed figures. This file computes ours and judges the differences.

mod published;
#[cfg(test)]
mod tests;

use dpillar_routing::{Router, Routing};
use dpillar_topology::Fabric;

use self::published::{PrintedRow, PrintedTable, RowSubject, SLIPS, TABLES, TIMINGS, TableKind};
use super::latency::EthernetCase;
use super::rivals::{Rival, RivalFamily};
use super::{AllToAll, ProgressCallback};

/// The column names of the cumulative table, which are numbers of hops.
const HOPS: [&str; 10] = ["0", "1", "2", "3", "4", "5", "6", "7", "8", "9"];
/// The paper prints its routing latencies to 0.001 µs, so each may be off by half of that.
const ROUTING_LATENCY_ERROR: f64 = 0.0005;
/// Why building one of the paper's networks cannot fail.
const WITHIN_LIMITS: &str = "the paper's networks are within the limits";

/// Times one routing decision, in microseconds.
pub type Stopwatch<'a> = &'a dyn Fn(&Router) -> f64;

/// One of the paper's tables, with our figures beside the printed ones.
pub struct ComparedTable {
    /// The table's number in the paper, such as `4` or `A.1`.
    pub number: &'static str,
    pub title: &'static str,
    pub rows: Vec<ComparedRow>,
}

/// The figures of one network.
pub struct ComparedRow {
    /// The network, followed by the routing if the row is for only one.
    pub name: String,
    pub cells: Vec<ComparedCell>,
}

/// One printed figure, and ours.
#[derive(Debug)]
pub struct ComparedCell {
    pub column: &'static str,
    pub published: f64,
    /// How many decimals the paper prints.
    pub decimals: usize,
    pub computed: f64,
    pub agreement: Agreement,
}

/// How a computed figure compares with the printed one. Reports call it the verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Agreement {
    /// The computed figure rounds to the printed one.
    Agrees,
    /// The last digit differs by one through rounding. The text says how.
    Rounding(&'static str),
    /// The printed figure is a known slip. The text says what is wrong with it.
    Slip(&'static str),
    /// The figures are times on different machines, and are not expected to agree.
    Measured,
    /// Nothing explains the difference.
    Differs,
}

/// Our figures for one row, each with its column's name, in the paper's order.
type Columns = Vec<(&'static str, f64)>;

/// Computes every table. Progress is counted in rows.
pub fn tables(stopwatch: Stopwatch, progress: ProgressCallback) -> Vec<ComparedTable> {
    let all_rows = TABLES.iter().map(|table| table.rows.len() as u64).sum();
    let mut done = 0;
    let mut tables = Vec::new();
    for table in TABLES {
        let mut rows = Vec::new();
        for row in table.rows {
            progress(done, all_rows);
            done += 1;
            rows.push(ComparedRow::new(table, row, stopwatch));
        }
        tables.push(ComparedTable {
            number: table.number,
            title: table.title,
            rows,
        });
    }
    tables
}

/// The authors' time for one routing decision, in microseconds, and the fabric that they measured it
/// for: whichever of theirs is nearest to `fabric` in k, and then in n.
pub fn published_latency(fabric: Fabric, routing: Routing) -> (Fabric, f64) {
    let distance = |row: &&PrintedRow| (row.k.abs_diff(fabric.k()), row.n.abs_diff(fabric.n()));
    let row = TIMINGS.iter().min_by_key(distance).unwrap_or(&TIMINGS[0]);
    let column = if routing.is_minimal() { 1 } else { 2 };
    let micros = row
        .figures
        .split(' ')
        .nth(column)
        .and_then(|figure| figure.parse().ok());
    let timed = Fabric::new(row.n, row.k).expect(WITHIN_LIMITS);
    (timed, micros.expect("the paper's figures are numbers"))
}

impl ComparedRow {
    fn new(table: &PrintedTable, row: &PrintedRow, stopwatch: Stopwatch) -> Self {
        let (name, columns) = match row.subject {
            RowSubject::Rival(family) => compute_rival(family, row),
            _ => compute_dpillar(table.kind, row, stopwatch),
        };
        let cells = row.figures.split(' ').zip(columns);
        let cells = cells.map(|(printed, ours)| ComparedCell::new(table, &name, printed, ours));
        Self {
            cells: cells.collect(),
            name,
        }
    }
}

impl ComparedCell {
    /// Compares a printed figure with `ours`, which is the column's name and the computed figure.
    fn new(table: &PrintedTable, row: &str, printed: &str, ours: (&'static str, f64)) -> Self {
        let (column, computed) = ours;
        let published: f64 = printed.parse().expect("the paper's figures are numbers");
        let decimals = printed
            .split_once('.')
            .map_or(0, |(_, digits)| digits.len());
        // The value of 1 in the last printed digit.
        let unit = 0.1f64.powi(decimals as i32);
        let is_truncated = (0.0..1.0).contains(&((computed - published) / unit));
        let beyond_rounding = (computed - published).abs() - unit / 2.0;
        let slip = SLIPS.iter().find(|slip| {
            slip.table == table.number
                && slip.row.is_none_or(|name| name == row)
                && slip.columns.contains(&column)
        });
        let agreement = if table.kind == TableKind::RoutingLatency && column.ends_with("_us") {
            Agreement::Measured
        } else if format!("{computed:.decimals$}") == printed {
            Agreement::Agrees
        } else if let Some(slip) = slip {
            Agreement::Slip(slip.note)
        } else if matches!(table.kind, TableKind::Latency(_))
            && beyond_rounding <= ROUTING_LATENCY_ERROR
        {
            Agreement::Rounding("The last digit turns on a routing latency printed to 0.001 µs.")
        } else if is_truncated {
            Agreement::Rounding("The printed figure is cut short, not rounded.")
        } else {
            Agreement::Differs
        };
        Self {
            column,
            published,
            decimals,
            computed,
            agreement,
        }
    }
}

impl Agreement {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Agrees => "agrees",
            Self::Rounding(_) => "rounding",
            Self::Slip(_) => "slip",
            Self::Measured => "measured",
            Self::Differs => "differs",
        }
    }

    /// The footnote that explains the difference, if one is due.
    pub fn note(self) -> Option<&'static str> {
        match self {
            Self::Agrees | Self::Measured => None,
            Self::Rounding(note) | Self::Slip(note) => Some(note),
            Self::Differs => Some("No known slip explains this difference."),
        }
    }
}

/// The name and the figures of a row for DCell or FiConn.
fn compute_rival(family: RivalFamily, row: &PrintedRow) -> (String, Columns) {
    let rival = Rival::new(family, row.n, row.k).expect(WITHIN_LIMITS);
    let load = rival.load();
    let columns = comparison_columns(rival.servers() as f64, load.mean_hops(), load.abt());
    (rival.to_string(), columns)
}

/// The name and the figures of a row for DPillar. Each pair of values here is DPillarMin's, and
/// then DPillarSP's.
fn compute_dpillar(kind: TableKind, row: &PrintedRow, stopwatch: Stopwatch) -> (String, Columns) {
    let fabric = Fabric::new(row.n, row.k).expect(WITHIN_LIMITS);
    let servers = f64::from(fabric.server_count());
    let routings = [Routing::Min, Routing::Sp];
    let routers = routings.map(|routing| Router::new(fabric, routing));
    let [min, sp] = routers.each_ref().map(AllToAll::new);
    let hops = [min.mean_hops(), sp.mean_hops()];
    let routing_micros = routings.map(|routing| published_latency(fabric, routing).1);
    let (name, traffic) = match row.subject {
        RowSubject::Min => (format!("{fabric} min"), &min),
        RowSubject::Sp => (format!("{fabric} sp"), &sp),
        _ => (fabric.to_string(), &min),
    };
    let columns = match kind {
        TableKind::Lengths => vec![
            ("servers", servers),
            ("min_hops", hops[0]),
            ("sp_hops", hops[1]),
            ("shorter_percent", -percent_above(hops)),
            ("non_minimal_percent", 100.0 * sp.non_minimal_share()),
        ],
        TableKind::Cumulative => cumulative_columns(traffic, servers),
        TableKind::Throughput => {
            // This table counts N² flows, where `AllToAll::abt` counts N(N - 1).
            let abt = [&min, &sp].map(|traffic| servers * servers / traffic.max_link_flows());
            vec![
                ("servers", servers),
                ("min_abt", abt[0]),
                ("sp_abt", abt[1]),
                ("gain_percent", percent_above(abt)),
            ]
        }
        TableKind::RoutingLatency => vec![
            ("servers", servers),
            ("min_us", stopwatch(&routers[0])),
            ("sp_us", stopwatch(&routers[1])),
            ("increase_percent", percent_above(routing_micros)),
        ],
        TableKind::Latency(ethernet) => latency_columns(ethernet, routing_micros, hops),
        TableKind::Rivals => comparison_columns(servers, traffic.mean_hops(), traffic.abt()),
    };
    (name, columns)
}

/// The columns of the table that compares DPillar with DCell and FiConn.
fn comparison_columns(servers: f64, mean_hops: f64, abt: f64) -> Columns {
    vec![("servers", servers), ("mean_hops", mean_hops), ("abt", abt)]
}

/// The percentage of pairs within each number of hops.
fn cumulative_columns(traffic: &AllToAll, servers: f64) -> Columns {
    let percentages = traffic.lengths().iter().scan(0, |within, count| {
        *within += count;
        Some(100.0 * *within as f64 / servers)
    });
    HOPS.into_iter().zip(percentages).collect()
}

/// The latency of a hop and of a mean path, from the figures of DPillarMin and DPillarSP.
fn latency_columns(ethernet: EthernetCase, routing_micros: [f64; 2], hops: [f64; 2]) -> Columns {
    let hop = routing_micros.map(|micros| ethernet.hop_latency(micros));
    let total = [hop[0] * hops[0], hop[1] * hops[1]];
    vec![
        ("min_hop_us", hop[0]),
        ("sp_hop_us", hop[1]),
        ("slower_percent", percent_above(hop)),
        ("min_total_us", total[0]),
        ("sp_total_us", total[1]),
        ("faster_percent", -percent_above(total)),
    ]
}

/// How far DPillarMin's figure lies above DPillarSP's, in percent of the latter.
fn percent_above([min, sp]: [f64; 2]) -> f64 {
    100.0 * (min / sp - 1.0)
}
