//! Reports: one HTML file, with its plots inside, that needs no network.

mod html;
pub(crate) mod plot;
mod profile;
mod statistics;
mod table;
pub mod words;

use std::path::Path;

pub(crate) use statistics::cause_name;
pub use table::Table;

use crate::folder::{self, Header, Study, read_json};
use crate::{Error, Result, balance, determinism, sweep};
use plot::Figure;

/// A report, before it is written as HTML or as text.
pub struct Page {
    pub(crate) title: String,
    /// What was found, in a sentence or two.
    pub(crate) finding: String,
    pub(crate) blocks: Vec<Block>,
    /// What results.csv holds.
    pub(crate) data: Table,
    /// The command that reproduces it.
    pub(crate) command: String,
    /// Where that ran.
    pub(crate) origin: String,
}

pub(crate) enum Block {
    Heading(String),
    Text(String),
    /// Something that qualifies the finding. The terminal shows it too.
    Warning(String),
    Table(Table),
    /// A table that the terminal shows too.
    KeyTable(Table),
    /// Plots, side by side where there is room.
    Figures(Vec<Figure>),
}

impl Page {
    pub(crate) fn new(header: &Header, title: String, finding: String, data: Table) -> Self {
        let cores = words::count(header.host_cores, "core");
        let origin = format!("twinplane {}, on a host with {cores}", header.version);
        Self { title, finding, blocks: Vec::new(), data, command: header.command.clone(), origin }
    }

    /// The report of a study's folder, of the JSON file in one, or of a statistics file.
    pub fn open(path: &Path) -> Result<Self> {
        let (file, study) = if path.is_dir() {
            let advice = "it holds no study; give the folder of a sweep, speedup or determinism \
                          study, or a file from `run --stats`";
            let study = Header::find(path)?.ok_or_else(|| Error::file(path, advice))?.study;
            (path.join(study.file()), Some(study))
        } else {
            #[derive(serde::Deserialize)]
            struct Kind {
                study: Option<Study>,
            }
            (path.to_owned(), read_json::<Kind>(path)?.study)
        };
        match study {
            Some(Study::Determinism) => Ok(read_json::<determinism::Results>(&file)?.page()),
            Some(Study::Sweep) => Ok(sweep::Sweep::open(&file)?.page()),
            Some(Study::Speedup) => Ok(read_json::<balance::Balance>(&file)?.page()),
            Some(Study::Model) => Ok(read_json::<balance::Model>(&file)?.page()),
            None => Ok(statistics::page(&read_json(&file)?)),
        }
    }

    pub(crate) fn heading(&mut self, text: impl Into<String>) -> &mut Self {
        self.add(Block::Heading(text.into()))
    }

    pub(crate) fn text(&mut self, text: impl Into<String>) -> &mut Self {
        self.add(Block::Text(text.into()))
    }

    pub(crate) fn add(&mut self, block: Block) -> &mut Self {
        self.blocks.push(block);
        self
    }

    /// The whole page.
    pub fn html(&self) -> Result<String> {
        html::render(self)
    }

    /// What a terminal shows of it: the key tables, the warnings and the finding.
    pub fn summary(&self) -> String {
        let parts = self.blocks.iter().filter_map(|block| match block {
            Block::KeyTable(table) if !table.rows.is_empty() => Some(table.trimmed().text()),
            Block::Warning(text) => Some(words::wrap(text)),
            _ => None,
        });
        parts.chain([words::wrap(&self.finding)]).collect::<Vec<_>>().join("\n")
    }

    /// Writes each plot to `folder`, as an SVG file.
    pub fn save_plots(&self, folder: &Path) -> Result<()> {
        for block in &self.blocks {
            let Block::Figures(figures) = block else { continue };
            for figure in figures {
                folder::write(&folder.join(format!("{}.svg", figure.name)), figure.svg()?)?;
            }
        }
        Ok(())
    }

    /// Writes the data, the page and its plots to a study's folder. Returns the page's path.
    pub fn save(&self, folder: &crate::Folder) -> Result<std::path::PathBuf> {
        let report = folder.path().join(folder::REPORT);
        folder::write(&folder.path().join(folder::CSV), self.data.csv())?;
        folder::write(&report, self.html()?)?;
        self.save_plots(folder.path())?;
        Ok(report)
    }
}
