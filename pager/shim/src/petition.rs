//! What else is said at the socket where agents say hello. The answer is a
//! [`Verdict`](crate::abi::Verdict) and its text.

/// In the place of a hello's version.
const OPENING: u64 = u64::from_ne_bytes(*b"petition");

pub const BYTES: usize = 32;

codes! {
    Wish {
        /// Trace the caller's thread, whose id in its own namespace this is.
        Trace,
        /// The enclosed socket is the caller from now on. There is no answer.
        Relay,
        /// Page this process, whose `/proc/PID/mem` is enclosed as proof of the right to trace it.
        Attach,
        /// Give this process its pages back, and let it go.
        Detach,
        /// Stop its threads until the caller hangs up. The same proof is enclosed, and a file with their
        /// registers comes back.
        Freeze,
        /// A file with the ranges in which this process has pages comes back.
        ListPages,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Petition {
    pub wish: Wish,
    /// The job, or 0.
    pub key: u64,
    pub id: u32,
}

impl Petition {
    pub const RELAY: Self = Self {
        wish: Wish::Relay,
        key: 0,
        id: 0,
    };

    pub fn encode(&self) -> [u8; BYTES] {
        let words = [OPENING, self.wish as u64, self.key, self.id.into()];
        core::array::from_fn(|index| words[index / 8].to_ne_bytes()[index % 8])
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let word = |index: usize| Some(u64::from_ne_bytes(*bytes.get(index * 8..)?.first_chunk()?));
        (word(0)? == OPENING).then_some(())?;
        Some(Self {
            wish: Wish::from_byte(word(1)?.try_into().ok()?)?,
            key: word(2)?,
            id: word(3)?.try_into().ok()?,
        })
    }
}
