//! The dependency descriptor (RTP Payload Format for AV1, appendix A.8).
//!
//! A key frame carries a structure of templates, to which later packets refer. Each template says
//! what its frames mean to each *decode target*: one spatial layer at one frame rate.

use std::sync::Arc;

use bytes::Bytes;
use fse_interceptor::Step;

use super::bits::{Bits, Writer};
use crate::role::{LayerSet, MAX_LAYERS, MAX_TEMPORAL_LAYERS, Opening, Role};
use crate::survey::{Announcement, Size};

const MAX_TEMPLATES: usize = 64;
const MANDATORY_LEN: usize = 3;
/// In bits: where the five flags of a longer descriptor end, and the width of a template's id.
const FLAGS_END: usize = 8 * MANDATORY_LEN + 5;
const ID_BITS: usize = 6;
const NOT_PRESENT: u32 = 0;
const SWITCH: u32 = 2;

#[derive(Clone, Copy, Debug, Default)]
struct Template {
    layer: usize,
    temporal: usize,
    /// As bits: the targets that have the frame, and those that can be joined at it.
    present: u32,
    switch: u32,
    has_references: bool,
}

impl Template {
    fn read_indications(&mut self, bits: &mut Bits<'_>, targets: usize) -> Option<()> {
        (self.present, self.switch) = (0, 0);
        for target in 0..targets {
            let indication = bits.take(2)?;
            self.present |= u32::from(indication != NOT_PRESENT) << target;
            self.switch |= u32::from(indication == SWITCH) << target;
        }
        Some(())
    }
}

#[derive(Debug)]
struct Structure {
    first_id: usize,
    templates: Vec<Template>,
    /// Each target's layer and temporal layer.
    targets: Vec<(usize, usize)>,
    sizes: [Option<Size>; MAX_LAYERS],
}

impl Structure {
    fn read(bits: &mut Bits<'_>) -> Option<Self> {
        let (first_id, targets) = (bits.take(ID_BITS)? as usize, bits.take(5)? as usize + 1);
        let mut templates = read_layers(bits)?;
        for template in &mut templates {
            template.read_indications(bits, targets)?;
        }
        for template in &mut templates {
            while bits.flag()? {
                bits.skip(4)?;
                template.has_references = true;
            }
        }
        let chains = bits.one_of(targets as u32 + 1)?;
        if chains > 0 {
            (0..targets).try_for_each(|_| bits.one_of(chains).map(drop))?;
            bits.skip(4 * chains as usize * templates.len())?;
        }
        let mut sizes = [None; MAX_LAYERS];
        if bits.flag()? {
            for size in &mut sizes[..=templates.last()?.layer] {
                *size = Some(Size { width: bits.take(16)? + 1, height: bits.take(16)? + 1 });
            }
        }
        let highest = |target: usize| {
            let own = templates.iter().filter(|it| it.present >> target & 1 == 1);
            own.fold((0, 0), |most, it| (it.layer.max(most.0), it.temporal.max(most.1)))
        };
        let targets = (0..targets).map(highest).collect();
        Some(Self { first_id, templates, targets, sizes })
    }

    fn targets_in(&self, set: u32) -> impl Iterator<Item = (usize, usize)> {
        self.targets.iter().enumerate().filter(move |(at, _)| set >> at & 1 == 1).map(|(_, it)| *it)
    }

    fn layers_of(&self, set: u32) -> LayerSet {
        self.targets_in(set).fold(0, |layers, (layer, _)| layers | 1 << layer)
    }
}

fn read_layers(bits: &mut Bits<'_>) -> Option<Vec<Template>> {
    let (mut templates, mut next) = (Vec::new(), Template::default());
    while templates.len() < MAX_TEMPLATES
        && next.layer < MAX_LAYERS
        && next.temporal < MAX_TEMPORAL_LAYERS
    {
        templates.push(next);
        match bits.take(2)? {
            0 => {}
            1 => next.temporal += 1,
            2 => (next.layer, next.temporal) = (next.layer + 1, 0),
            _ => return Some(templates),
        }
    }
    None
}

/// One stream's descriptors.
#[derive(Debug, Default)]
pub(super) struct Dependencies {
    /// The newest, and the index of the packet that brought it.
    structure: Option<(i64, Arc<Structure>)>,
    /// The targets that the sender last called active, and the index of that packet.
    active: (i64, u32),
}

impl Dependencies {
    pub(super) fn has_structure(&self) -> bool {
        self.structure.is_some()
    }

    /// `None` if the descriptor is malformed, or refers to a structure that has not come. An older
    /// structure is then out of date.
    pub(super) fn read(&mut self, index: i64, descriptor: &[u8]) -> Option<Reading> {
        let read = self.parse(index, descriptor);
        self.structure.take_if(|(since, _)| read.is_none() && index > *since);
        read
    }

    fn parse(&mut self, index: i64, descriptor: &[u8]) -> Option<Reading> {
        let bits = &mut Bits::new(descriptor);
        let ([starts, ends], id) = (bits.flags()?, bits.take(ID_BITS)? as usize);
        let frame_number = bits.take(16)? as u16;
        let [has_structure, has_active, own_indications, own_references, _own_chains] =
            if descriptor.len() > MANDATORY_LEN { bits.flags()? } else { [false; 5] };
        if has_structure {
            let structure = Structure::read(bits)?;
            if self.structure.as_ref().is_none_or(|&(since, _)| index > since) {
                (self.structure, self.active.0) = (Some((index, structure.into())), i64::MIN);
            }
        }
        let (structure, mask_start) = (&self.structure.as_ref()?.1, bits.offset());
        let active = if has_active { bits.take(structure.targets.len())? } else { u32::MAX };
        if (has_structure || has_active) && index > self.active.0 {
            self.active = (index, active);
        }
        let (active, mask) = (self.active.1, mask_start..bits.offset());
        let mut frame =
            *structure.templates.get((id + MAX_TEMPLATES - structure.first_id) % MAX_TEMPLATES)?;
        if own_indications {
            frame.read_indications(bits, structure.targets.len())?;
        }
        if own_references {
            frame.has_references = bits.take(2)? != 0;
        }
        let joinable =
            structure.targets_in(frame.switch).filter(|&(layer, _)| layer == frame.layer);
        let role = Role {
            layer: frame.layer,
            temporal: frame.temporal,
            needed_by: structure.layers_of(frame.present) | 1 << frame.layer,
            starts,
            ends,
            key: starts && has_structure && !frame.has_references,
            opening: joinable.max().map(|(_, to)| Opening { from: frame.temporal, to }),
            ..Role::default()
        };
        let announced = (has_structure || has_active)
            .then(|| Announcement { active: structure.layers_of(active), sizes: structure.sizes });
        let described =
            Some(Described { structure: structure.clone(), frame_number, active, mask });
        Some(Reading { role, announced, described })
    }
}

/// What a packet says of itself.
#[derive(Debug, Default)]
pub(crate) struct Reading {
    pub(crate) role: Role,
    pub(crate) announced: Option<Announcement>,
    pub(crate) described: Option<Described>,
}

/// What is needed to write a descriptor anew for a subscriber.
#[derive(Clone, Debug)]
pub(crate) struct Described {
    structure: Arc<Structure>,
    pub(crate) frame_number: u16,
    active: u32,
    /// The bits of its mask of active targets, or the empty range where one would go.
    mask: std::ops::Range<usize>,
}

/// How a subscriber's descriptors differ from its publisher's.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Renumbering {
    pub(crate) frame_number: u16,
    /// What is added to template ids, since two structures with the same first id must be identical.
    pub(crate) templates: usize,
    /// The layer of the stream that is forwarded, if it has several, and its temporal layers.
    pub(crate) step: Step,
    pub(crate) is_svc: bool,
}

impl Described {
    /// The template ids that its structure takes up, which wrap at 64.
    pub(crate) fn template_ids(&self) -> std::ops::Range<usize> {
        self.structure.first_id..self.structure.first_id + self.structure.templates.len()
    }

    /// A forwarder must say which targets it leaves active (appendix A.4). Every frame says so
    /// here, since any one may be lost.
    pub(crate) fn rewrite(&self, old: &[u8], to: Renumbering) -> Bytes {
        let is_forwarded = |&(_, &(layer, temporal)): &(usize, &(usize, usize))| {
            (layer == to.step.layer || !to.is_svc) && temporal <= to.step.temporal
        };
        let targets = &self.structure.targets;
        let forwarded =
            targets.iter().enumerate().filter(is_forwarded).fold(0, |set, (at, _)| set | 1 << at);
        let (starts, flags) =
            (old[0] >> 7 == 1, old.get(MANDATORY_LEN).map(|it| u32::from(it >> 3)));
        let has_mask = !self.mask.is_empty() || (starts && targets.len() > 1);

        let mut new = Writer::default();
        new.copy(old, 0..2);
        new.put((usize::from(old[0]) + to.templates) as u32, ID_BITS);
        new.put(to.frame_number.into(), 16);
        if has_mask || flags.is_some() {
            new.put(flags.unwrap_or(0) | u32::from(has_mask) << 3, 5);
            if self.mask.start > FLAGS_END {
                let first_id = (usize::from(old[MANDATORY_LEN]) << 8
                    | usize::from(old[MANDATORY_LEN + 1]))
                    >> 5;
                new.put((first_id + to.templates) as u32, ID_BITS);
                new.copy(old, FLAGS_END + ID_BITS..self.mask.start);
            }
            new.put(self.active & forwarded, if has_mask { targets.len() } else { 0 });
            new.copy(old, self.mask.end..8 * old.len());
        }
        new.bytes.into()
    }
}
