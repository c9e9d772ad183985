//! A program written against release 991be48, which uses every item of its public API.
//!
//! It must go on building and running as it is. `../api.txt` lists the items.

/// The type has these traits, and every auto trait.
macro_rules! implements {
    ($type:ty: $($bounds:tt)*) => {{
        use std::panic::{RefUnwindSafe, UnwindSafe};
        fn check<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static + $($bounds)*>() {}
        check::<$type>();
    }};
}

/// A struct's field is public and has this type; or a variant's field has.
macro_rules! field {
    ($struct:ident . $field:tt : $type:ty) => {
        let _: fn(&mut $struct) -> &mut $type = |value| &mut value.$field;
    };
    ($enum:ident :: $variant:ident . $field:tt : $type:ty) => {
        let _: fn($enum) -> Option<$type> = |value| match value {
            $enum::$variant { $field: field, .. } => Some(field),
            _ => None,
        };
    };
}

mod analysis;
mod routing;
mod topology;
mod wire;

/// The iterator may be sent to another thread, and shared with one.
fn collect<T>(iterator: impl Iterator<Item = T> + Send + Sync + Unpin) -> Vec<T> {
    iterator.collect()
}

/// The value borrows from nothing, so it outlives whatever made it.
fn owned<T: 'static>(value: T) -> T {
    value
}

pub fn main() {
    topology::run();
    routing::run();
    wire::run();
    analysis::run();
}
