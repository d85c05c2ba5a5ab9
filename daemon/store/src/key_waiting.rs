//! The entries that wait in memory for the next merge of their shard.

use super::{
    key_records::BlockId,
    key_shard::{Entry, entry},
};

/// All pages have one size, so those that a merge frees serve any other shard. A growing vector for each would
/// keep twice the memory, or scatter over the heap.
const PAGE_ENTRIES: usize = 64;

/// The tags lie together, since a search reads them all and hardly ever a block.
#[derive(Clone)]
struct Page {
    tags: [u32; PAGE_ENTRIES],
    blocks: [BlockId; PAGE_ENTRIES],
}

#[derive(Clone, Default)]
pub(super) struct Waiting {
    /// All but the last are full.
    #[expect(clippy::vec_box, reason = "each page is to be an allocation of its own")]
    pages: Vec<Box<Page>>,
    count: usize,
}

impl Waiting {
    pub(super) fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(super) fn push(&mut self, tag: u32, block: BlockId) {
        let (nth, place) = (self.count / PAGE_ENTRIES, self.count % PAGE_ENTRIES);
        if place == 0 {
            self.pages.push(Box::new(Page { tags: [0; _], blocks: [BlockId(0); _] }));
        }
        let page = &mut self.pages[nth];
        (page.tags[place], page.blocks[place], self.count) = (tag, block, self.count + 1);
    }

    /// Oldest first.
    pub(super) fn entries(&self) -> Vec<Entry> {
        let all = self.pages.iter().flat_map(|page| page.tags.iter().zip(&page.blocks));
        all.take(self.count).map(|(tag, block)| entry(*tag, *block)).collect()
    }

    /// Latest first.
    pub(super) fn blocks_with(&self, tag: u32) -> impl Iterator<Item = BlockId> {
        let pages = self.pages.iter().enumerate().rev().filter(move |(_, page)| page.tags.contains(&tag));
        pages.flat_map(move |(nth, page)| {
            let used = (self.count - nth * PAGE_ENTRIES).min(PAGE_ENTRIES);
            (0..used).rev().filter(move |place| page.tags[*place] == tag).map(|place| page.blocks[place])
        })
    }
}

#[test]
fn a_tag_gives_its_blocks_latest_first_and_the_unused_part_of_a_page_gives_none() {
    let mut waiting = Waiting::default();
    (0..150).for_each(|nth| waiting.push(nth as u32 % 60, BlockId(nth + 1)));
    assert!(waiting.blocks_with(0).eq([121, 61, 1].map(BlockId)));
    assert!(waiting.blocks_with(59).eq([120, 60].map(BlockId)));
    assert_eq!(waiting.entries()[148..], [entry(28, BlockId(149)), entry(29, BlockId(150))]);
}
