//! The services. Each reads all that it needs before it acts, as it may have to start again.

use twinplane_cpu::mmu::{Context, Side, Tte};
use twinplane_memory::{CpuId, PhysAddr, VirtAddr};

use super::caller::{Caller, Unmapped};
use super::{Client, Effect, Mapping, Stop};
use crate::tree::{NodeId, doubles, text};

/// What a service returns when it fails.
const FAILURE: u64 = u64::MAX;
/// The most arguments, and results, of a call.
const MAX_CELLS: usize = 16;
/// The most bytes that one call writes to the console or to a property.
const MAX_TRANSFER: u64 = 4096;
/// The most mappings that the firmware keeps.
const MAX_MAPPINGS: usize = 256;
/// The mode that `translate` reports: readable, writable, executable and cached.
const MODE: u64 = 0x27;

type Arguments = [u64; MAX_CELLS];

#[derive(Clone, Copy)]
enum Service {
    Test,
    Peer,
    Child,
    Parent,
    FindDevice,
    InstanceToPackage,
    ToPath,
    GetPropertyLength,
    GetProperty,
    NextProperty,
    SetProperty,
    CallMethod,
    Write,
    SetTrapTable,
    StartCpu,
    StopSelf,
    Exit,
    Finish,
}

impl Service {
    fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"test" => Self::Test,
            b"peer" => Self::Peer,
            b"child" => Self::Child,
            b"parent" => Self::Parent,
            b"finddevice" => Self::FindDevice,
            b"instance-to-package" => Self::InstanceToPackage,
            b"instance-to-path" | b"package-to-path" => Self::ToPath,
            b"getproplen" => Self::GetPropertyLength,
            b"getprop" => Self::GetProperty,
            b"nextprop" => Self::NextProperty,
            b"setprop" => Self::SetProperty,
            b"call-method" => Self::CallMethod,
            b"write" => Self::Write,
            b"SUNW,set-trap-table" => Self::SetTrapTable,
            b"SUNW,start-cpu" => Self::StartCpu,
            b"SUNW,stop-self" => Self::StopSelf,
            b"exit" => Self::Exit,
            b"boot" | b"SUNW,power-off" => Self::Finish,
            _ => return None,
        })
    }
}

/// Copies as much of `value` as a buffer takes, and returns its whole length.
fn copy_out(
    caller: &mut Caller<'_>,
    value: &[u8],
    buffer: u64,
    room: u64,
) -> Result<u64, Unmapped> {
    caller.write(buffer, &value[..value.len().min(room as u32 as usize)])?;
    Ok(value.len() as u64)
}

impl Client {
    /// Serves the call whose array is at an address: the service's name, the counts of arguments
    /// and of results, the arguments, and room for the results. Returns nothing if there is no
    /// such service.
    pub(super) fn serve(
        &mut self,
        caller: &mut Caller<'_>,
        array: u64,
    ) -> Result<Option<Effect>, Unmapped> {
        let head = caller.cells(array, 3)?;
        let [given, wanted] = [head[1], head[2]].map(|count| count.min(MAX_CELLS as u64) as usize);
        let Some(service) = Service::named(&caller.string(head[0])?) else { return Ok(None) };
        let cells = caller.cells(array, (3 + given + wanted) as u64)?;
        let mut arguments = Arguments::default();
        arguments[..given].copy_from_slice(&cells[3..3 + given]);

        let (mut results, effect) = self.perform(caller, service, arguments)?;
        results.truncate(wanted);
        caller.write(array.wrapping_add(8 * (3 + given) as u64), &doubles(&results))?;
        Ok(Some(effect))
    }

    fn perform(
        &mut self,
        caller: &mut Caller<'_>,
        service: Service,
        arguments: Arguments,
    ) -> Result<(Vec<u64>, Effect), Unmapped> {
        let [first, second, third, ..] = arguments;
        let (mut results, mut effect) = (Vec::new(), Effect::None);
        match service {
            Service::CallMethod => results = self.call_method(caller, arguments)?,
            Service::Write => {
                let bytes = caller.read(second, third.min(MAX_TRANSFER))?;
                (results, effect) = (vec![bytes.len() as u64], Effect::Print(bytes));
            }
            Service::SetTrapTable => caller.hardware.cpu(caller.id).state.tba = first & !0x7fff,
            Service::StartCpu => {
                let now = caller.hardware.cpu(caller.id).clock();
                if let Some(id) = self.stopped_cpu(first, caller.hardware.cpu_count()) {
                    self.start(caller.hardware.cpu(id), second, third, now);
                }
            }
            Service::StopSelf => self.stop(caller.hardware.cpu(caller.id)),
            Service::Exit => effect = Effect::Stop(Stop::Exit),
            Service::Finish => effect = Effect::Stop(Stop::Finished),
            _ => results.push(self.query(caller, service, arguments)?.unwrap_or(FAILURE)),
        }
        Ok((results, effect))
    }

    /// The processor that a node describes, unless it is running.
    fn stopped_cpu(&self, handle: u64, cpus: usize) -> Option<CpuId> {
        let agent = self.tree.property(self.tree.node(handle)?, b"portid")?;
        let agent = u32::from_be_bytes(agent.try_into().ok()?) as usize;
        (agent < cpus && self.running(agent as u16).is_none()).then_some(CpuId(agent as u8))
    }

    /// The services of the device tree, which each have one result.
    fn query(
        &mut self,
        caller: &mut Caller<'_>,
        service: Service,
        [first, second, third, fourth, ..]: Arguments,
    ) -> Result<Option<u64>, Unmapped> {
        let tree = &mut self.tree;
        let handle = |node: Option<NodeId>| node.map(|node| node.handle().into());
        let handle_or_zero = |node| handle(node).or(Some(0));
        Ok(match (service, tree.node(first)) {
            (Service::Test, _) => Service::named(&caller.string(first)?).map(|_| 0),
            (Service::FindDevice, _) => handle(tree.find(&caller.string(first)?)),
            (Service::Peer, _) if first as u32 == 0 => handle(Some(NodeId::ROOT)),
            (Service::Peer, Some(node)) => handle_or_zero(tree.peer(node)),
            (Service::Child, Some(node)) => handle_or_zero(tree.children(node).next()),
            (Service::Parent, Some(node)) => handle_or_zero(tree.parent(node)),
            (Service::InstanceToPackage, node) => handle(node),
            (Service::ToPath, Some(node)) => {
                Some(copy_out(caller, &text(&tree.path(node)), second, third)? - 1)
            }
            (Service::GetPropertyLength, Some(node)) => {
                tree.property(node, &caller.string(second)?).map(|value| value.len() as u64)
            }
            (Service::GetProperty, Some(node)) => {
                let value = tree.property(node, &caller.string(second)?);
                value.map(|value| copy_out(caller, value, third, fourth)).transpose()?
            }
            (Service::NextProperty, Some(node)) => {
                let next = tree.next_property(node, &caller.string(second)?);
                caller.write(third, &[next.unwrap_or_default(), &[0]].concat())?;
                next.map(|name| u64::from(!name.is_empty()))
            }
            (Service::SetProperty, Some(node)) if fourth <= MAX_TRANSFER => {
                let (name, value) = (caller.string(second)?, caller.read(third, fourth)?);
                tree.set_property(node, &name, value).map(|()| fourth)
            }
            _ => None,
        })
    }

    /// The MMU's methods. The first result is zero if the method ran.
    fn call_method(
        &mut self,
        caller: &mut Caller<'_>,
        [method, _instance, first, second, third, _high, low, ..]: Arguments,
    ) -> Result<Vec<u64>, Unmapped> {
        let method = caller.string(method)?;
        let mmu = &mut caller.hardware.cpu(caller.id).mmu;
        // The entry that the kernel names is not used: a locked translation takes any that is free.
        let mut load = |side| mmu.insert(side, VirtAddr(first), Context::default(), Tte(second));
        match &method[..] {
            b"translate" => {
                let found = self.translate(VirtAddr(first));
                return Ok(found.map_or(vec![0, 0], |target| vec![0, u64::MAX, MODE, 0, target.0]));
            }
            b"map" if self.mappings.len() < MAX_MAPPINGS => {
                let (start, target) = (VirtAddr(third), PhysAddr(low));
                self.mappings.push(Mapping { start, bytes: second, target });
            }
            b"unmap" => self.mappings.retain(|old| old.start.0.wrapping_sub(second) >= first),
            b"SUNW,itlb-load" => load(Side::Instruction),
            b"SUNW,dtlb-load" => load(Side::Data),
            _ => return Ok(vec![FAILURE]),
        }
        Ok(vec![0])
    }
}
