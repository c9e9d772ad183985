//! Every result table of the paper, each printed figure beside the one computed here.

mod published;
#[cfg(test)]
mod tests;

use self::published::{Kind, Printed, SLIPS, Subject, TABLES};
use super::latency::{Ethernet, Published};
use super::rivals::Rival;
use super::{AllToAll, Progress};
use crate::routing::{Router, Routing};
use crate::topology::Fabric;

/// The columns of the cumulative table.
const HOPS: [&str; 10] = ["0", "1", "2", "3", "4", "5", "6", "7", "8", "9"];

/// Times one routing decision, in microseconds.
pub type Stopwatch<'a> = &'a dyn Fn(&Router) -> f64;

pub struct Table {
    /// As the paper numbers it.
    pub number: &'static str,
    pub title: &'static str,
    pub rows: Vec<Row>,
}

pub struct Row {
    pub name: String,
    pub cells: Vec<Cell>,
}

#[derive(Debug)]
pub struct Cell {
    pub column: &'static str,
    pub published: f64,
    /// How many decimals the paper prints.
    pub decimals: usize,
    pub computed: f64,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Ours rounds to the printed figure.
    Agrees,
    /// The last digit differs by one through rounding, and how.
    Rounding(&'static str),
    /// A known slip, and what it is.
    Slip(&'static str),
    /// A time on another machine, which is not expected to agree.
    Measured,
    /// A difference that nothing explains.
    Differs,
}

/// A row's columns and our figures for them.
type Figures = Vec<(&'static str, f64)>;

pub fn tables(stopwatch: Stopwatch, progress: Progress) -> Vec<Table> {
    let (mut done, rows) = (0, TABLES.iter().map(|table| table.rows.len() as u64).sum());
    let mut compare = |table: &Printed, &(subject, n, k, printed): &(_, _, _, &str)| {
        progress(done, rows);
        done += 1;
        let (name, figures) = compute(table.kind, subject, n, k, stopwatch);
        let cells = printed.split(' ').zip(figures);
        let cells = cells.map(|(printed, ours)| Cell::new(table, &name, printed, ours));
        Row {
            cells: cells.collect(),
            name,
        }
    };
    let table = |table: &Printed| Table {
        number: table.number,
        title: table.title,
        rows: table.rows.iter().map(|row| compare(table, row)).collect(),
    };
    TABLES.iter().map(table).collect()
}

impl Cell {
    fn new(table: &Printed, row: &str, printed: &str, ours: (&'static str, f64)) -> Self {
        let (column, computed) = ours;
        let published: f64 = printed.parse().expect("the paper's figures are numbers");
        let decimals = printed
            .split_once('.')
            .map_or(0, |(_, digits)| digits.len());
        let unit = 0.1f64.powi(decimals as i32);
        let last_digits = (computed - published) / unit;
        let beyond_rounding = (computed - published).abs() - unit / 2.0;
        let slip = SLIPS.iter().find(|slip| {
            slip.table == table.number
                && slip.row.is_none_or(|name| name == row)
                && slip.columns.contains(&column)
        });
        let verdict = if table.kind == Kind::RoutingLatency && column.ends_with("_us") {
            Verdict::Measured
        } else if format!("{computed:.decimals$}") == printed {
            Verdict::Agrees
        } else if let Some(slip) = slip {
            Verdict::Slip(slip.note)
        } else if matches!(table.kind, Kind::Latency(_)) && beyond_rounding <= 0.0005 {
            Verdict::Rounding("The last digit turns on a routing latency printed to 0.001 µs.")
        } else if (0.0..1.0).contains(&last_digits) {
            Verdict::Rounding("The printed figure is cut short, not rounded.")
        } else {
            Verdict::Differs
        };
        Self {
            column,
            published,
            decimals,
            computed,
            verdict,
        }
    }
}

impl Verdict {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Agrees => "agrees",
            Self::Rounding(_) => "rounding",
            Self::Slip(_) => "slip",
            Self::Measured => "measured",
            Self::Differs => "differs",
        }
    }

    pub fn note(self) -> Option<&'static str> {
        match self {
            Self::Agrees | Self::Measured => None,
            Self::Rounding(note) | Self::Slip(note) => Some(note),
            Self::Differs => Some("No known slip explains this difference."),
        }
    }
}

fn compute(kind: Kind, subject: Subject, n: u32, k: u32, time: Stopwatch) -> (String, Figures) {
    const LEGAL: &str = "the paper's networks are within the limits";
    let compared =
        |servers, hops, abt| vec![("servers", servers), ("mean_hops", hops), ("abt", abt)];
    if let Subject::Rival(family) = subject {
        let rival = Rival::new(family, n, k).expect(LEGAL);
        let load = rival.load();
        return (
            rival.to_string(),
            compared(rival.servers() as f64, load.mean_hops(), load.abt()),
        );
    }
    let fabric = Fabric::new(n, k).expect(LEGAL);
    let servers = f64::from(fabric.server_count());
    let routers = [Routing::Min, Routing::Sp].map(|routing| Router::new(fabric, routing));
    let [min, sp] = routers.each_ref().map(AllToAll::new);
    let hops = [min.mean_hops(), sp.mean_hops()];
    let routing = [Routing::Min, Routing::Sp].map(|by| Published::nearest(fabric, by).micros);
    let (name, alone) = match subject {
        Subject::Min => (format!("{fabric} min"), &min),
        Subject::Sp => (format!("{fabric} sp"), &sp),
        _ => (fabric.to_string(), &min),
    };
    let figures = match kind {
        Kind::Lengths => vec![
            ("servers", servers),
            ("min_hops", hops[0]),
            ("sp_hops", hops[1]),
            ("shorter_percent", -change(hops)),
            ("non_minimal_percent", 100.0 * sp.non_minimal_share()),
        ],
        Kind::Cumulative => {
            let within = alone.lengths().iter().scan(0, |within, count| {
                *within += count;
                Some(100.0 * *within as f64 / servers)
            });
            HOPS.into_iter().zip(within).collect()
        }
        Kind::Throughput => {
            let abt = [&min, &sp].map(|traffic| servers * servers / traffic.max_link_flows());
            vec![
                ("servers", servers),
                ("min_abt", abt[0]),
                ("sp_abt", abt[1]),
                ("gain_percent", change(abt)),
            ]
        }
        Kind::RoutingLatency => vec![
            ("servers", servers),
            ("min_us", time(&routers[0])),
            ("sp_us", time(&routers[1])),
            ("increase_percent", change(routing)),
        ],
        Kind::Latency(ethernet) => latencies(ethernet, routing, hops),
        Kind::Rivals => compared(servers, alone.mean_hops(), alone.abt()),
    };
    (name, figures)
}

fn latencies(ethernet: Ethernet, routing: [f64; 2], hops: [f64; 2]) -> Figures {
    let hop = routing.map(|routing| ethernet.hop_latency(routing));
    let total = [hop[0] * hops[0], hop[1] * hops[1]];
    vec![
        ("min_hop_us", hop[0]),
        ("sp_hop_us", hop[1]),
        ("slower_percent", change(hop)),
        ("min_total_us", total[0]),
        ("sp_total_us", total[1]),
        ("faster_percent", -change(total)),
    ]
}

/// How far DPillarMin's figure lies above DPillarSP's, in percent of the latter.
fn change([min, sp]: [f64; 2]) -> f64 {
    100.0 * (min / sp - 1.0)
}
