//! Sorts multiprocessor text by CPU, through a temporary file.
//!
//! A file may interleave its CPUs in any way, even one after another, so the earliest reference
//! is not known before the last line is read. The lines are therefore packed into compressed
//! blocks, and each CPU's blocks are linked in the file: memory stays flat whatever the order.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use super::{Chunks, Text, line};
use crate::ordered::map_fold;
use crate::recording::block::{self, Block};
use crate::stream::BlockSource;
use crate::{Error, Event, EventKind, Result};

const CHUNK_BYTES: usize = 1 << 20;

/// Where a block is. One stands before each block in the file, and leads to the CPU's next.
#[derive(Clone, Copy, Default)]
struct Link {
    offset: u64,
    from: u64,
    /// 0 if there is no block.
    events: u64,
    length: u64,
}

impl Link {
    const BYTES: usize = 32;

    fn write(self, file: &mut File) -> io::Result<()> {
        let words = [self.offset, self.from, self.events, self.length].map(u64::to_le_bytes);
        file.write_all(words.as_flattened())
    }

    fn read(file: &mut File) -> io::Result<Self> {
        let mut words = [[0; 8]; Self::BYTES / 8];
        file.read_exact(words.as_flattened_mut())?;
        let [offset, from, events, length] = words.map(u64::from_le_bytes);
        Ok(Self { offset, from, events, length })
    }
}

/// One CPU's lines in a chunk.
#[derive(Default)]
struct Run {
    first_line: u64,
    events: Vec<Event>,
}

/// A parsed chunk: what came before its first fault, and its number of lines or that fault.
struct Parsed {
    /// The first line, CPU and block of each run, in the order of those lines.
    blocks: Vec<(u64, usize, Block)>,
    lines: Result<u64>,
}

fn split_by_cpu(text: &[u8], runs: &mut Vec<Run>) -> Result<u64> {
    let mut line = 0;
    for this in text.split_inclusive(|&byte| byte == b'\n') {
        line += 1;
        let parsed = line::multiprocessor(this).map_err(|e| line::bad(line, e, this))?;
        let Some((cycle, cpu, reference)) = parsed else { continue };
        if runs.len() <= cpu {
            runs.resize_with(cpu + 1, Run::default);
        }
        let run = &mut runs[cpu];
        match run.events.last().map(|last| last.cycle) {
            None => run.first_line = line,
            Some(previous) if cycle < previous => {
                return Err(Error::Backwards { line, cpu, previous, cycle });
            }
            Some(_) => {}
        }
        run.events.push(Event { cycle, kind: EventKind::Reference(reference) });
    }
    Ok(line)
}

fn parse(text: Vec<u8>) -> Result<Parsed> {
    let mut runs = Vec::new();
    let lines = split_by_cpu(&text, &mut runs);
    let mut blocks = Vec::new();
    for (cpu, Run { first_line, events }) in runs.iter().enumerate() {
        if let (Some(first), Some(last)) = (events.first(), events.last()) {
            blocks.push((*first_line, cpu, block::encode(events, first.cycle, last.cycle)?));
        }
    }
    blocks.sort_by_key(|&(first_line, ..)| first_line);
    Ok(Parsed { blocks, lines })
}

#[derive(Clone, Copy, Default)]
struct Chain {
    /// The first block not yet read.
    head: Link,
    /// The offset and last cycle of the last block written.
    tail: Option<(u64, u64)>,
}

pub(crate) struct Spool {
    file: File,
    chains: Vec<Chain>,
}

impl Spool {
    pub fn new(text: Text, threads: usize) -> Result<Self> {
        let file = tempfile::tempfile().map_err(Error::Temporary)?;
        let mut spool = Self { file, chains: Vec::new() };
        let mut chunks = Chunks::new(text.bytes, CHUNK_BYTES);
        let mut earlier = text.skipped_lines;
        let next = || Ok(chunks.next()?.map(<[u8]>::to_vec));
        map_fold(threads, next, parse, |parsed| {
            let lines = spool.add(parsed?);
            earlier += lines.map_err(|error| error.after_lines(earlier))?;
            Ok(())
        })?;
        Ok(spool)
    }

    fn add(&mut self, parsed: Parsed) -> Result<u64> {
        for (line, cpu, block) in parsed.blocks {
            if self.chains.len() <= cpu {
                self.chains.resize(cpu + 1, Chain::default());
            }
            if let Some((_, previous)) = self.chains[cpu].tail
                && block.from < previous
            {
                return Err(Error::Backwards { line, cpu, previous, cycle: block.from });
            }
            self.append(cpu, &block).map_err(Error::Temporary)?;
        }
        parsed.lines
    }

    fn append(&mut self, cpu: usize, block: &Block) -> io::Result<()> {
        let offset = self.file.seek(SeekFrom::End(0))?;
        Link::default().write(&mut self.file)?;
        self.file.write_all(&block.bytes)?;
        let (events, length) = (block.events.into(), block.bytes.len() as u64);
        let link = Link { offset, from: block.from, events, length };
        let chain = &mut self.chains[cpu];
        match chain.tail.replace((offset, block.until)) {
            None => chain.head = link,
            Some((previous, _)) => {
                self.file.seek(SeekFrom::Start(previous))?;
                link.write(&mut self.file)?;
            }
        }
        Ok(())
    }

    fn load(&mut self, link: Link) -> io::Result<(Link, Block)> {
        self.file.seek(SeekFrom::Start(link.offset))?;
        let next = Link::read(&mut self.file)?;
        let mut bytes = vec![0; link.length as usize];
        self.file.read_exact(&mut bytes)?;
        let until = if next.events == 0 { u64::MAX } else { next.from };
        Ok((next, Block { from: link.from, until, events: link.events as u32, bytes }))
    }
}

impl BlockSource for Spool {
    fn cpus(&self) -> usize {
        self.chains.len()
    }

    fn next_block(&mut self, cpu: usize) -> Result<Option<Block>> {
        let link = self.chains[cpu].head;
        if link.events == 0 {
            return Ok(None);
        }
        let (next, block) = self.load(link).map_err(Error::Temporary)?;
        self.chains[cpu].head = next;
        Ok(Some(block))
    }
}
