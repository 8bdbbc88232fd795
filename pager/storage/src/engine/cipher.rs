//! Encryption of one device's slots with AES-256-GCM.
//!
//! Each device has a random key of its own. A page's nonce is its slot and the number of times
//! that the slot has been written, so none is used twice. The tags stay in memory. That keeps a
//! page at 4 KiB, and makes an old or misplaced page fail just as a changed one does.

use std::io;
use std::ops::Range;

use hybridswap_core::PAGE_SIZE;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, Tag, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};

/// Seals are allocated for this many slots at a time, when the first of them is written.
const GROUP_SLOTS: usize = 1024;
/// The tag of a slot that holds nothing. A real tag is this once in 2^128 times.
const VACANT: [u8; 16] = [0; 16];

/// What it takes to open a slot.
#[derive(Clone, Copy, Default)]
struct Seal {
    /// Never goes back, even when the slot is forgotten.
    writes: u32,
    tag: [u8; 16],
}

pub(super) struct Cipher {
    key: LessSafeKey,
    groups: Vec<Option<Box<[Seal; GROUP_SLOTS]>>>,
}

impl Cipher {
    pub fn new() -> io::Result<Self> {
        let mut secret = [0; 32];
        SystemRandom::new()
            .fill(&mut secret)
            .map_err(|_| io::Error::other("the kernel gave no random bytes for a key"))?;
        let key = UnboundKey::new(&AES_256_GCM, &secret).expect("the key has 256 bits");
        Ok(Self {
            key: LessSafeKey::new(key),
            groups: Vec::new(),
        })
    }

    /// Encrypts a page that is about to be written to `slot`.
    pub fn seal(&mut self, slot: u32, page: &mut [u8; PAGE_SIZE]) -> io::Result<()> {
        let (group, index) = locate(slot);
        if self.groups.len() <= group {
            self.groups.resize(group + 1, None);
        }
        let blank = || Box::new([Seal::default(); GROUP_SLOTS]);
        let seal = &mut self.groups[group].get_or_insert_with(blank)[index];
        let used_up = || io::Error::other("the slot has used up its nonces");
        seal.writes = seal.writes.checked_add(1).ok_or_else(used_up)?;
        let tag = self
            .key
            .seal_in_place_separate_tag(nonce(slot, seal.writes), Aad::empty(), page)
            .expect("a page is not too long");
        seal.tag.copy_from_slice(tag.as_ref());
        Ok(())
    }

    /// Decrypts what was read from `slot`. A long read may pass over slots that hold nothing;
    /// those give zeros, as a hole in a file does.
    pub fn open(&self, slot: u32, page: &mut [u8; PAGE_SIZE]) -> io::Result<()> {
        let (group, index) = locate(slot);
        let group = self.groups.get(group).and_then(Option::as_ref);
        let Some(seal) = group.map(|it| it[index]).filter(|it| it.tag != VACANT) else {
            page.fill(0);
            return Ok(());
        };
        let (nonce, tag) = (nonce(slot, seal.writes), Tag::from(seal.tag));
        self.key
            .open_in_place_separate_tag(nonce, Aad::empty(), tag, page, 0..)
            .map(drop)
            .map_err(|_| {
                let message =
                    "an encrypted page was changed on the device and fails authentication";
                io::Error::new(io::ErrorKind::InvalidData, message)
            })
    }

    /// Notes that these slots hold nothing of value.
    pub fn forget(&mut self, slots: Range<u32>) {
        let known = self.groups.len();
        for (group, index) in slots.map(locate).take_while(|&(group, _)| group < known) {
            if let Some(group) = &mut self.groups[group] {
                group[index].tag = VACANT;
            }
        }
    }
}

fn locate(slot: u32) -> (usize, usize) {
    (slot as usize / GROUP_SLOTS, slot as usize % GROUP_SLOTS)
}

fn nonce(slot: u32, writes: u32) -> Nonce {
    let mut bytes = [0; NONCE_LEN];
    bytes[..4].copy_from_slice(&slot.to_le_bytes());
    bytes[4..8].copy_from_slice(&writes.to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn sealed(cipher: &mut Cipher, slot: u32) -> [u8; PAGE_SIZE] {
        let mut page = [7; PAGE_SIZE];
        cipher.seal(slot, &mut page).unwrap();
        page
    }

    #[test]
    fn one_page_never_looks_the_same_twice() {
        let mut seen = HashSet::new();
        for mut cipher in [Cipher::new().unwrap(), Cipher::new().unwrap()] {
            for slot in [0, 1, 1024, 0, 0, 1] {
                assert!(seen.insert(sealed(&mut cipher, slot)));
                cipher.forget(0..2);
            }
        }
    }

    #[test]
    fn only_a_slots_latest_page_opens() {
        let mut cipher = Cipher::new().unwrap();
        let [mut old, mut latest, mut other] = [5, 5, 6].map(|slot| sealed(&mut cipher, slot));
        assert!(cipher.open(5, &mut old).is_err());
        assert!(cipher.open(5, &mut other).is_err());
        cipher.open(5, &mut latest).unwrap();
        assert_eq!(latest, [7; PAGE_SIZE]);
    }

    #[test]
    fn a_slot_refuses_to_repeat_its_nonces() {
        let mut cipher = Cipher::new().unwrap();
        sealed(&mut cipher, 0);
        cipher.groups[0].as_mut().unwrap()[0].writes = u32::MAX;
        assert!(cipher.seal(0, &mut [0; PAGE_SIZE]).is_err());
    }
}
