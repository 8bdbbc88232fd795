//! The layout of a pack: items, one after another, and then zeros.
//!
//! ```text
//! item: │ its length (2) │ the start of the page's digest (8) │ the compressed page │
//! ```
//! The last item may be longer than its pack. Its rest is then the next pack's first item, whose
//! header has the digest inverted.
//!
//! A pack may come from a damaged device, so no length in it is trusted.

use hybridswap_core::PAGE_SIZE;
use hybridswap_core::ids::Digest;

use super::codec::Page;

const LENGTH_BYTES: usize = 2;
const HEADER_BYTES: usize = LENGTH_BYTES + 8;

/// Holds one item.
pub struct Packer {
    buffer: Vec<u8>,
    length: usize,
}

impl Packer {
    pub fn new() -> Self {
        Self {
            buffer: vec![0; HEADER_BYTES + PAGE_SIZE],
            length: HEADER_BYTES,
        }
    }

    /// Makes a new item. `compress` fills its body, and returns the length of that.
    pub fn build(
        &mut self,
        digest: Digest,
        compress: impl FnOnce(&mut Page) -> Option<usize>,
    ) -> Option<usize> {
        let (header, body) = self.buffer.split_last_chunk_mut()?;
        self.length = HEADER_BYTES + compress(body)?;
        header[..LENGTH_BYTES].copy_from_slice(&u16::try_from(self.length).ok()?.to_le_bytes());
        header[LENGTH_BYTES..].copy_from_slice(tag(&digest));
        Some(self.length)
    }

    /// Stores as much of the item as fits.
    pub fn store(&self, pack: &mut Page, offset: usize) {
        if offset == 0 {
            // The frame still holds some program's page.
            pack.fill(0);
        }
        let length = self.length.min(PAGE_SIZE - offset);
        pack[offset..][..length].copy_from_slice(&self.buffer[..length]);
    }

    /// Begins a pack with what follows the item's first `stored` bytes. Returns the size of that.
    pub fn store_rest(&self, pack: &mut Page, stored: usize) -> usize {
        let rest = &self.buffer[stored..self.length];
        let length = HEADER_BYTES + rest.len();
        pack[..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes()[..LENGTH_BYTES]);
        for (byte, tag) in pack[LENGTH_BYTES..HEADER_BYTES]
            .iter_mut()
            .zip(&self.buffer[LENGTH_BYTES..])
        {
            *byte = !tag;
        }
        pack[HEADER_BYTES..length].copy_from_slice(rest);
        pack[length..].fill(0);
        length
    }

    pub fn load(&mut self, pack: &Page, digest: Digest) -> Option<usize> {
        let is_it =
            |&(item, length): &(&[u8], usize)| item.len() == length && has_tag(item, digest);
        let (item, length) = items(pack).find(is_it)?;
        self.buffer[..length].copy_from_slice(item);
        self.length = length;
        Some(length)
    }

    /// Loads what the pack has of its split item, and returns the size of that.
    pub fn load_start(&mut self, pack: &Page, digest: Digest) -> Option<usize> {
        let (start, length) = items(pack).last()?;
        if !has_tag(start, digest) || !(start.len() + 1..=PAGE_SIZE).contains(&length) {
            return None;
        }
        self.buffer[..start.len()].copy_from_slice(start);
        self.length = length;
        Some(start.len())
    }

    /// Completes an item of which `loaded` bytes are there.
    pub fn load_rest(&mut self, pack: &Page, digest: Digest, loaded: usize) -> Option<usize> {
        let (item, _) = items(pack).next()?;
        let (rest, missing) = (&item[HEADER_BYTES..], &mut self.buffer[loaded..self.length]);
        if !has_tag(item, Digest(digest.0.map(|byte| !byte))) || rest.len() != missing.len() {
            return None;
        }
        missing.copy_from_slice(rest);
        Some(self.length)
    }

    pub fn body(&self) -> &[u8] {
        &self.buffer[HEADER_BYTES..self.length]
    }
}

/// What the pack has of each item, which is at least its header, and the item's whole length.
fn items(pack: &Page) -> impl Iterator<Item = (&[u8], usize)> {
    let mut rest = &pack[..];
    std::iter::from_fn(move || {
        let length = usize::from(u16::from_le_bytes(*rest.first_chunk()?));
        let item = rest.split_off(..length.min(rest.len()))?;
        (item.len() >= HEADER_BYTES).then_some((item, length))
    })
}

fn has_tag(item: &[u8], digest: Digest) -> bool {
    item[LENGTH_BYTES..HEADER_BYTES] == *tag(&digest)
}

fn tag(digest: &Digest) -> &[u8] {
    &digest.0[..HEADER_BYTES - LENGTH_BYTES]
}

#[cfg(test)]
mod tests {
    use super::super::codec::{Decoder, Encoder};
    use super::*;

    impl Packer {
        fn compress(&mut self, page: &Page, digest: Digest) -> Option<usize> {
            self.build(digest, |body| Encoder::default().compress(page, body))
        }

        fn decompress(&self, into: &mut Page) -> bool {
            Decoder::default().decompress(self.body(), into)
        }
    }

    fn page(number: u8) -> Page {
        std::array::from_fn(|index| number.wrapping_mul((index % 97).to_le_bytes()[0]))
    }

    fn pack_of_three() -> Page {
        let (mut packer, mut pack, mut offset) = (Packer::new(), [9; PAGE_SIZE], 0);
        for number in 1..=3 {
            let size = packer.compress(&page(number), Digest([number; 16]));
            packer.store(&mut pack, offset);
            offset += size.unwrap();
        }
        assert!(pack[offset..].iter().all(|&byte| byte == 0));
        pack
    }

    #[test]
    fn each_page_is_found_by_its_digest() {
        let (mut packer, pack, mut found) = (Packer::new(), pack_of_three(), [0; PAGE_SIZE]);
        for number in 1..=3 {
            assert!(packer.load(&pack, Digest([number; 16])).is_some());
            assert!(packer.decompress(&mut found));
            assert_eq!(found, page(number));
        }
        assert_eq!(packer.load(&pack, Digest([4; 16])), None);
    }

    /// A pack in which page 5 has only `room` bytes, and the next.
    fn split(room: usize) -> [Page; 2] {
        let (mut packer, mut packs) = (Packer::new(), [[9; PAGE_SIZE]; 2]);
        let offset = PAGE_SIZE - room;
        packs[0][..LENGTH_BYTES].copy_from_slice(&offset.to_le_bytes()[..LENGTH_BYTES]);
        packer.compress(&page(5), Digest([5; 16]));
        packer.store(&mut packs[0], offset);
        let used = packer.store_rest(&mut packs[1], room);
        assert!(packs[1][used..].iter().all(|&byte| byte == 0));
        packer.compress(&page(6), Digest([6; 16]));
        packer.store(&mut packs[1], used);
        packs
    }

    fn load_split([pack, next]: &[Page; 2], number: u8) -> Option<Page> {
        let (mut packer, digest, mut found) = (Packer::new(), Digest([number; 16]), [0; _]);
        let loaded = packer.load_start(pack, digest)?;
        packer.load_rest(next, digest, loaded)?;
        packer.decompress(&mut found).then_some(found)
    }

    #[test]
    fn an_item_may_be_split_anywhere_after_its_header() {
        let size = Packer::new().compress(&page(5), Digest([5; 16])).unwrap();
        for packs in (HEADER_BYTES..size).map(split) {
            assert_eq!(load_split(&packs, 5), Some(page(5)));
            assert_eq!(load_split(&packs, 6), None);
            assert_eq!(Packer::new().load(&packs[0], Digest([5; 16])), None);
            assert_eq!(Packer::new().load(&packs[1], Digest([5; 16])), None);
            assert!(Packer::new().load(&packs[1], Digest([6; 16])).is_some());
        }
    }

    #[test]
    fn a_damaged_length_hides_a_split_item() {
        for (pack, offset) in [(0, 0), (0, PAGE_SIZE - 64), (1, 0)] {
            for length in [0, 1, 9, 10, 64, 4096, 4097, u16::MAX] {
                let mut packs = split(64);
                packs[pack][offset..][..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
                assert_eq!(load_split(&packs, 5), None);
            }
        }
    }

    #[test]
    fn a_damaged_length_hides_the_items_after_it() {
        for length in [0, 1, 9, 4097, u16::MAX] {
            let mut pack = pack_of_three();
            pack[..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
            assert_eq!(Packer::new().load(&pack, Digest([3; 16])), None);
        }
    }
}
