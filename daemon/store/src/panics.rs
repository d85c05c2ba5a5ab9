//! Turning a panic of redb's into an error.

use std::{cell::Cell, panic, sync::Once};

use super::StoreError;

/// redb may panic on a damaged file.
pub(super) fn guarded<T>(read: impl FnOnce() -> Result<T, StoreError>) -> Result<T, StoreError> {
    thread_local!(static EXPECTED: Cell<bool> = const { Cell::new(false) });
    static QUIETEN: Once = Once::new();
    QUIETEN.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !EXPECTED.get() {
                report(info);
            }
        }));
    });
    let outer = EXPECTED.replace(true);
    let result = panic::catch_unwind(panic::AssertUnwindSafe(read));
    EXPECTED.set(outer);
    result.unwrap_or_else(|_| Err(StoreError::Damaged("redb cannot read one of its pages".into())))
}
