//! Exponential backoff, for the pauses between a flow's surveys and between its changes.

pub struct Backoff {
    /// When the present pause ends, and how long the next will be.
    pub until: u64,
    pub pause: u64,
    /// The shortest pause, and the longest.
    bounds: (u64, u64),
}

impl Backoff {
    pub fn new(bounds: (u64, u64)) -> Self {
        Self {
            until: 0,
            pause: bounds.0,
            bounds,
        }
    }

    pub fn start(&mut self, now: u64) {
        self.until = now + self.pause;
        self.pause = (2 * self.pause).min(self.bounds.1);
    }

    pub fn reset(&mut self) {
        *self = Self::new(self.bounds);
    }
}
