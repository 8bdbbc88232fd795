//! The pool's placement, and when to ask it for what.

use super::interface::{Locality, Mobility, Placement, Situation};
use super::tiers::{Goal, Stay, Tiers, Victim, Visitor};
use crate::Nanos;
use crate::average::MovingAverage;
use crate::ids::PageId;
use crate::memory::History;
use crate::qos::Foresight;

pub(crate) struct Placer {
    placement: Box<dyn Placement>,
    /// Places each sequence too, and is ignored.
    shadow: Option<Box<dyn Placement>>,
    has_both_tiers: bool,
    mobility: Mobility,
    /// When the placement should plan again.
    plan_at: Option<Nanos>,
    /// The ticks that a page stays in memory.
    lifetime: MovingAverage,
    /// The time that placing and forecasting have taken.
    pub busy: Nanos,
    pub foresight: Option<Box<dyn Foresight>>,
}

impl Placer {
    pub fn new(
        placement: Box<dyn Placement>,
        shadow: Option<Box<dyn Placement>>,
        has_both_tiers: bool,
    ) -> Self {
        let mut placer = Self {
            placement,
            shadow,
            has_both_tiers,
            mobility: Mobility::InPlace,
            plan_at: None,
            lifetime: MovingAverage::PAPER,
            busy: 0,
            foresight: None,
        };
        placer.follow();
        placer
    }

    /// A placement may begin to move pages after any sequence.
    fn follow(&mut self) {
        if self.has_both_tiers {
            self.mobility = self.placement.mobility();
            self.wake();
        }
    }

    #[inline]
    pub fn moves_pages(&self) -> bool {
        self.mobility != Mobility::InPlace
    }

    /// See [`Placement::is_thrifty`].
    pub fn is_thrifty(&self) -> bool {
        self.placement.is_thrifty()
    }

    pub fn keeps_homes(&self) -> bool {
        self.mobility == Mobility::Homes
    }

    pub fn lifetime(&self) -> f64 {
        self.lifetime.get().unwrap_or(0.0)
    }

    /// See [`Placement::candidates`].
    pub fn candidates(&self, processes: usize) -> Option<usize> {
        self.placement.candidates(processes)
    }

    /// Sets the targets of a sequence, and makes a ring of a strong one.
    pub fn place(&mut self, sequence: &mut [Victim], situation: &Situation<'_>) {
        if let Some(shadow) = &mut self.shadow {
            shadow.place(&mut sequence.to_vec(), situation);
        }
        let is_strong = self.placement.place(sequence, situation) == Locality::Strong;
        self.follow();
        let tiers = &situation.tiers;
        for (victim, next) in sequence.iter().zip(sequence.iter().cycle().skip(1)) {
            self.lifetime.add(tiers.clock.since(victim.accessed).into());
            tiers.pages[victim.id].mark(History::IN_SEQUENCE, is_strong);
            if is_strong {
                tiers.pages[victim.id].set_successor(next.id);
            }
        }
    }

    pub fn visit(&mut self, visitor: Visitor, tiers: &Tiers<'_>) -> Stay {
        self.wake();
        self.placement.visit(visitor, tiers)
    }

    /// Something has happened that the placement may want to act on.
    pub fn wake(&mut self) {
        self.plan_at = Some(0);
    }

    pub fn plan_at(&self) -> Option<Nanos> {
        self.plan_at
    }

    /// The pages that should move now. Without `has_slots` there are none until the next wake.
    pub fn plan(&mut self, tiers: &Tiers<'_>, has_slots: bool) -> Vec<(PageId, Goal)> {
        let mut moves = Vec::new();
        if self.plan_at.is_some_and(|at| at <= tiers.now) {
            let planned = has_slots.then(|| self.placement.plan(tiers, &mut moves));
            self.plan_at = planned.flatten();
        }
        moves
    }

    pub fn work_in_background(&mut self, tiers: &Tiers<'_>) -> bool {
        let had_work = self.placement.work_in_background(tiers);
        if had_work {
            self.wake();
        }
        had_work
    }
}
