//! Writes charts into the directory that `--svg` names, for `analyze` and `lab experiment`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use dpillar_analysis::plot::BarChart;

/// A file's name without `.svg`, and the chart that goes into it.
pub type Chart = (String, BarChart);

/// The directory for charts. If `--svg` was not given, there is none and nothing is written.
pub struct Plots(Option<PathBuf>);

impl Plots {
    /// Makes the directory. Call this before any long work, so that a bad path fails at once.
    pub fn prepare(directory: Option<&Path>) -> Result<Self> {
        if let Some(directory) = directory {
            std::fs::create_dir_all(directory)
                .with_context(|| format!("cannot make the directory {}", directory.display()))?;
        }
        Ok(Self(directory.map(Into::into)))
    }

    /// Writes each chart to its file, replacing any that is there.
    pub fn write(&self, charts: impl IntoIterator<Item = Chart>) -> Result<()> {
        let Some(directory) = &self.0 else {
            return Ok(());
        };
        for (stem, chart) in charts {
            let path = directory.join(stem + ".svg");
            dpillar_config::file::write(&path, chart.to_svg())
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}
