//! `twinplane workloads`.

use super::shared::console;

pub fn execute() -> anyhow::Result<u8> {
    let workloads = twinplane_workloads::all();
    let width = workloads.iter().map(|workload| workload.name.len()).max().unwrap_or(0);
    let rows: String = workloads
        .iter()
        .map(|workload| format!("{:width$}  {}\n", workload.name, workload.summary))
        .collect();
    console::print(&rows)?;
    Ok(0)
}
