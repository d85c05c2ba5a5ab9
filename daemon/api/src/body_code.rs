//! The base64 of `body_base64`.

use base64::{Engine, engine::general_purpose::PAD_INDIFFERENT};

/// Writes padding, and reads with or without. It uses the processor's vector instructions where it can.
#[doc(hidden)]
pub fn body_code() -> &'static impl Engine {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    {
        use std::sync::LazyLock;

        use base64::engine::Simd;
        static CODE: LazyLock<Simd> = LazyLock::new(|| Simd::standard(PAD_INDIFFERENT));
        &*CODE
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    {
        use base64::{alphabet::STANDARD, engine::GeneralPurpose};
        static CODE: GeneralPurpose = GeneralPurpose::new(&STANDARD, PAD_INDIFFERENT);
        &CODE
    }
}
