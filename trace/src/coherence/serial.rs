//! The plain simulation: one reference after another, in time order.

use super::CpuCounts;
use super::sets::{EMPTY, Rules};
use crate::{Access, EventKind, Merge, Reference, Result};

pub(super) fn simulate(events: Merge, rules: &Rules) -> Result<Vec<CpuCounts>> {
    let mut counts = vec![CpuCounts::default(); events.cpus()];
    let mut caches = vec![vec![EMPTY; rules.sets * rules.ways]; events.cpus()];
    for item in events {
        let (cpu, event) = item?;
        let EventKind::Reference(Reference { address, access, .. }) = event.kind else { continue };
        let (span, write) = (rules.span(rules.set(address)), access == Access::Write);
        counts[cpu].references += 1;
        if rules.quiet_hit(&mut caches[cpu][span.clone()], address, write) {
            continue;
        }
        let plan = rules.plan(&caches[cpu][span.clone()], address, write);
        let mut shared = false;
        if let Some(request) = plan.request {
            for (other, cache) in caches.iter_mut().enumerate().filter(|&(other, _)| other != cpu) {
                let ways = &mut cache[span.clone()];
                if rules.disturbs(ways, address, request).is_some() {
                    shared = true;
                    counts[other].add(rules.snoop(ways, address, request), 1);
                }
            }
        }
        counts[cpu].add(rules.perform(&mut caches[cpu][span], address, plan, shared), 1);
    }
    Ok(counts)
}
