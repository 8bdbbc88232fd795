//! Lists of things that a user chooses by name.

/// Declares an enum from lines of `Variant = "name" => value`, with `name` and `build`.
macro_rules! named {
    (
        $(#[$attribute:meta])*
        pub enum $kind:ident -> $built:ty {
            $($(#[$variant_attribute:meta])* $variant:ident = $name:literal => $value:expr,)*
        }
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        pub enum $kind {
            $($(#[$variant_attribute])* #[serde(rename = $name)] $variant,)*
        }

        impl $kind {
            const LISTED: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub(crate) fn build(self) -> $built {
                match self {
                    $(Self::$variant => $value,)*
                }
            }
        }
    };
}

pub(crate) use named;
