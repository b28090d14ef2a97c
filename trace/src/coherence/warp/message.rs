//! Virtual time, messages, and a thread's store of the messages that stand.

use crate::coherence::protocol::Request;
use crate::coherence::sets::Rules;

/// A reference's place in the one true order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Time {
    pub cycle: u64,
    pub cpu: u16,
    /// Its place in its CPU's buffer, which orders those of one cycle. Places change only at a
    /// fossil collection, which no message outlives.
    pub index: u32,
}

impl Time {
    pub const START: Self = Self { cycle: 0, cpu: 0, index: 0 };
    pub const END: Self = Self { cycle: u64::MAX, cpu: u16::MAX, index: u32::MAX };
}

/// Whether a request's result depends on other caches having the line, and if so, what its
/// sender assumes until they have had time to reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Question {
    None,
    AssumesAlone,
    AssumesShared,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// To every other process.
    Request(Request, Question),
    /// To the requester: the sender has the line. A process that has not stays silent.
    Reply,
    /// From a requester to itself. It arrives with the replies, to tell if there were none.
    Reminder,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Message {
    /// The time of the reference that caused it; so `time.cpu` is the requester.
    pub time: Time,
    pub line: u64,
    pub from: u16,
    pub kind: Kind,
    /// Whether it cancels the message that is otherwise equal to it.
    pub anti: bool,
}

/// The end of a chain of indices.
pub(super) const NONE: u32 = u32::MAX;

struct Stored {
    message: Message,
    round: u32,
    /// The message before it in the same set.
    older: u32,
    cancelled: bool,
}

/// The messages since the last fossil collection that have not been cancelled, by set.
///
/// Requests are broadcast, so one copy serves as the input queue and the output queue of every
/// process on a thread.
pub(super) struct Mailbox {
    stored: Vec<Stored>,
    newest: Vec<u32>,
    round: u32,
    /// What the last exchange brought, anti-messages too.
    pub arrivals: Vec<Message>,
}

impl Mailbox {
    pub fn new(rules: &Rules) -> Self {
        Self { stored: Vec::new(), newest: vec![NONE; rules.sets], round: 0, arrivals: Vec::new() }
    }

    /// Stores the arrivals, and annihilates each anti-message with its message.
    pub fn file_arrivals(&mut self, rules: &Rules) {
        self.round += 1;
        for &message in self.arrivals.iter().filter(|message| message.kind != Kind::Reminder) {
            let newest = &mut self.newest[rules.set(message.line)];
            if !message.anti {
                let older = std::mem::replace(newest, self.stored.len() as u32);
                self.stored.push(Stored { message, round: self.round, older, cancelled: false });
                continue;
            }
            let positive = Message { anti: false, ..message };
            let (mut newer, mut at) = (NONE, *newest);
            while self.stored[at as usize].message != positive {
                (newer, at) = (at, self.stored[at as usize].older);
            }
            self.stored[at as usize].cancelled = true;
            let older = self.stored[at as usize].older;
            *self.stored.get_mut(newer as usize).map_or(newest, |newer| &mut newer.older) = older;
        }
    }

    fn view(&self, stored: &Stored) -> (Message, bool) {
        (stored.message, stored.round < self.round)
    }

    /// The messages of one set, each with whether any replies to it have arrived by now.
    pub fn of_set(&self, set: usize) -> impl Iterator<Item = (Message, bool)> {
        let at = |index: u32| self.stored.get(index as usize);
        std::iter::successors(at(self.newest[set]), move |stored| at(stored.older))
            .map(|stored| self.view(stored))
    }

    /// The same for all sets.
    pub fn all(&self) -> impl Iterator<Item = (Message, bool)> {
        self.stored.iter().filter(|stored| !stored.cancelled).map(|stored| self.view(stored))
    }

    pub fn clear(&mut self, rules: &Rules) {
        for stored in self.stored.drain(..) {
            self.newest[rules.set(stored.message.line)] = NONE;
        }
        self.round = 0;
    }
}
