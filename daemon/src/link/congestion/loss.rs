//! The share of packets that a path loses however gently it is used.

/// Older samples count for at most this many packets, or for as many as the newest.
const MEMORY: f64 = 400.0;
/// More loss than this is always taken for congestion.
const MOST: f64 = 0.5;

/// Packets whose fate is known.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sample {
    pub(super) lost: f64,
    pub(super) all: f64,
}

impl Sample {
    /// With `self` counting for at most `memory` packets.
    fn followed_by(self, new: Self, memory: f64) -> Self {
        let weight = (memory / self.all.max(1.0)).min(1.0);
        Self { lost: weight * self.lost + new.lost, all: weight * self.all + new.all }
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct RandomLoss {
    learnt: Sample,
    /// All since then, whatever its cause.
    lately: Sample,
}

impl RandomLoss {
    pub(super) fn share(&self) -> f64 {
        (self.learnt.lost / self.learnt.all.max(1.0)).min(MOST)
    }

    pub(super) fn learn(&mut self, new: Sample) {
        *self = Self { learnt: self.learnt.followed_by(new, MEMORY.max(new.all)), lately: Sample::default() };
    }

    /// For a sample that may have congestion in it. That can still show that the estimate is too high.
    pub(super) fn observe(&mut self, new: Sample) {
        self.lately = self.lately.followed_by(new, 10.0 * MEMORY);
        if self.surprise(self.lately, 0.0) < -2.0 {
            self.learn(self.lately);
        }
    }

    /// By how many standard deviations a sample has lost more than was to be expected, allowing for
    /// `tolerance` as a further share. The estimate's own error counts too.
    pub(super) fn surprise(&self, sample: Sample, tolerance: f64) -> f64 {
        let share = self.share() + tolerance;
        let variance =
            sample.all * share * (1.0 - share) * (1.0 + (sample.all / self.learnt.all.max(1.0)).min(2.0));
        (sample.lost - share * sample.all) / variance.sqrt().max(0.1)
    }
}
