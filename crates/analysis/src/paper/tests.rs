//! The published figures as expected values. A known slip excuses only as much as its note says.

use super::*;

fn cells() -> Vec<(&'static str, String, ComparedCell)> {
    let mut cells = Vec::new();
    for table in tables(&|_| 1.0, &|_, _| ()) {
        for row in table.rows {
            cells.extend(
                row.cells
                    .into_iter()
                    .map(|cell| (table.number, row.name.clone(), cell)),
            );
        }
    }
    cells
}

#[test]
fn every_published_figure_is_reproduced_or_explained() {
    let cells = cells();
    let printed = TABLES.iter().flat_map(|table| table.rows);
    assert_eq!(
        cells.len(),
        printed
            .map(|row| row.figures.split(' ').count())
            .sum::<usize>()
    );
    for (table, row, cell) in &cells {
        let gap = cell.computed - cell.published;
        let holds = match (*table, row.as_str(), cell.column) {
            ("2", _, "shorter_percent") | ("7", "DCell(12,2)", "mean_hops") => {
                let scale = 10f64.powi(cell.decimals as i32);
                (cell.computed * scale).floor() == (cell.published * scale).round()
            }
            ("3", "DPillar(80,3) sp", "2") => format!("{:.1}", cell.computed) == "0.9",
            ("3", "DPillar(80,3) sp", "3") => format!("{:.1}", cell.computed) == "34.2",
            ("3", "DPillar(80,3) sp", "4") => format!("{:.1}", cell.computed) == "67.5",
            ("4", _, "sp_abt") => gap.abs() < 0.002 * cell.published,
            ("4", "DPillar(16,5)", "min_abt")
            | ("7", "DPillar(12,5) min" | "DPillar(16,5) min", "abt") => {
                (0.0..0.0011 * cell.published).contains(&gap)
            }
            ("5", _, "min_us" | "sp_us") => cell.agreement == Agreement::Measured,
            ("5", _, "increase_percent") => gap.round() == -100.0,
            ("7", "DCell(4,3)", "abt") => format!("{:.2}", cell.computed) == "33582.78",
            ("A.1", "DPillar(32,3)", "min_hop_us") | ("A.2", "DPillar(48,3)", "min_hop_us") => {
                gap.abs() < 0.0055
            }
            _ => cell.agreement == Agreement::Agrees,
        };
        assert!(
            holds && cell.agreement != Agreement::Differs,
            "table {table}, {row}: {cell:?}"
        );
    }
}

#[test]
fn the_published_sp_throughput_is_servers_over_the_rounded_length() {
    let cells = cells();
    let column = |name| cells.iter().filter(move |(.., cell)| cell.column == name);
    assert_eq!(column("sp_abt").count(), 9);
    for ((abt, hops), servers) in column("sp_abt")
        .zip(column("sp_hops"))
        .zip(column("servers"))
    {
        let quotient = servers.2.published / hops.2.published;
        assert!((quotient - abt.2.published).abs() < 0.005, "{}", abt.1);
    }
}

#[test]
fn a_wrong_figure_is_not_excused() {
    let agreement =
        |ours| ComparedCell::new(&TABLES[0], "DPillar(16,3)", "2.72", ("min_hops", ours)).agreement;
    let verdicts = [2.714, 2.716, 2.728, 2.731].map(|ours| agreement(ours).as_str());
    assert_eq!(verdicts, ["differs", "agrees", "rounding", "differs"]);
}
