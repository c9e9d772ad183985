//! The directory that `--svg` names.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::analysis::plot::BarChart;

/// A plot, and its file's stem.
pub type Chart = (String, BarChart);

/// Without a directory, it writes nothing.
pub struct Plots(Option<PathBuf>);

impl Plots {
    /// Call it before any long work, whose results a bad directory would waste.
    pub fn prepare(directory: Option<&Path>) -> Result<Self> {
        if let Some(directory) = directory {
            std::fs::create_dir_all(directory)
                .with_context(|| format!("cannot make the directory {}", directory.display()))?;
        }
        Ok(Self(directory.map(Into::into)))
    }

    pub fn write(&self, charts: impl IntoIterator<Item = Chart>) -> Result<()> {
        let Some(directory) = &self.0 else {
            return Ok(());
        };
        for (stem, chart) in charts {
            let path = directory.join(stem + ".svg");
            std::fs::write(&path, chart.to_svg())
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}
