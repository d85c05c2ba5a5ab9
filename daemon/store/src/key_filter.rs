//! The Bloom filter of one shard of the index of keys. All the bits of a tag share one word, and so cost one miss of
//! the processor's cache.

const BITS_PER_TAG: usize = 12;
/// 8 MiB for all shards together.
const MOST_WORDS: usize = 1024;
/// With more tags than bits, a filter would turn away too few searches to be worth making.
pub(super) const MOST_TAGS: u64 = 64 * MOST_WORDS as u64;

#[derive(Clone)]
pub(super) struct Filter {
    words: Box<[u64]>,
    /// How many bits a tag sets. In a crowded filter, fewer let fewer searches through.
    bits: usize,
}

impl Filter {
    /// It has room for `more` tags beside these. It takes over the memory of `old`, since thousands of long-lived
    /// blocks that come and go between the large ones of a merge would scatter over the heap.
    pub(super) fn new(
        tags: impl ExactSizeIterator<Item = u32>,
        more: usize,
        old: Option<Self>,
    ) -> Option<Self> {
        (tags.len() as u64 <= MOST_TAGS).then(|| {
            let count = tags.len() + more;
            let length = (count * BITS_PER_TAG).div_ceil(64).next_power_of_two().min(MOST_WORDS);
            let reused = old.map(|old| old.words).filter(|words| words.len() == length);
            let mut words = reused.unwrap_or_else(|| vec![0; length].into());
            words.fill(0);
            let mut filter = Self { words, bits: (44 * length / count.max(1)).clamp(1, 4) };
            tags.for_each(|tag| filter.insert(tag));
            filter
        })
    }

    fn place(&self, tag: u32) -> (usize, u64) {
        let word = (u64::from(tag) * self.words.len() as u64) >> 32;
        let mixed = u64::from(tag).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (
            word as usize,
            [40, 46, 52, 58][..self.bits].iter().fold(0, |bits, shift| bits | 1 << (mixed >> shift & 63)),
        )
    }

    pub(super) fn insert(&mut self, tag: u32) {
        let (word, bits) = self.place(tag);
        self.words[word] |= bits;
    }

    pub(super) fn may_have(&self, tag: u32) -> bool {
        let (word, bits) = self.place(tag);
        self.words[word] & bits == bits
    }
}
