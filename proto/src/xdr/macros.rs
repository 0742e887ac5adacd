//! Macros that declare a type and its XDR form together.

/// Expands to what follows the type. It lets a repetition depend on a type that it does not use.
macro_rules! ignoring {
    ($type:ty; $($tokens:tt)*) => { $($tokens)* };
}

/// Declares structures. `field: Type as Form` gives a field a [`Form`](super::Form).
macro_rules! xdr_struct {
    (@form) => { $crate::xdr::Plain };
    (@form $form:ty) => { $form };
    ($($(#[$meta:meta])* struct $name:ident {
        $($(#[$field_meta:meta])* $field:ident: $type:ty $(as $form:ty)?),+ $(,)?
    })+) => {$(
        #[derive(Clone, Debug, PartialEq, Eq)]
        $(#[$meta])*
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type),+
        }

        impl $crate::xdr::Xdr for $name {
            fn encode(&self, out: &mut $crate::xdr::Encoder) {
                $(<xdr_struct!(@form $($form)?) as $crate::xdr::Form<$type>>::encode(&self.$field, out);)+
            }

            fn decode(input: &mut $crate::xdr::Decoder) -> Result<Self, $crate::xdr::Error> {
                Ok(Self {
                    $($field: <xdr_struct!(@form $($form)?) as $crate::xdr::Form<$type>>::decode(input)?),+
                })
            }
        }
    )+};
}

/// Declares enumerations. A value that is not listed fails to decode.
macro_rules! xdr_enum {
    ($($(#[$meta:meta])* enum $name:ident {
        $($(#[$variant_meta:meta])* $variant:ident = $code:literal),+ $(,)?
    })+) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $(#[$meta])*
        pub enum $name {
            $($(#[$variant_meta])* $variant = $code),+
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub const fn from_code(code: u32) -> Option<Self> {
                match code {
                    $($code => Some(Self::$variant),)+
                    _ => None,
                }
            }
        }

        impl From<$name> for u32 {
            fn from(value: $name) -> Self {
                value as Self
            }
        }

        impl $crate::xdr::Xdr for $name {
            fn encode(&self, out: &mut $crate::xdr::Encoder) {
                out.put(&(*self as u32));
            }

            fn decode(input: &mut $crate::xdr::Decoder) -> Result<Self, $crate::xdr::Error> {
                let code = input.get()?;
                Self::from_code(code).ok_or($crate::xdr::Error::BadValue(code))
            }
        }
    )+};
}

/// Declares discriminated unions. An arm has no value, one value, or named fields.
macro_rules! xdr_union {
    ($($(#[$meta:meta])* enum $name:ident {
        $($(#[$variant_meta:meta])* $variant:ident
            $(($type:ty))? $({ $($field:ident: $field_type:ty),+ })? = $code:literal),+ $(,)?
    })+) => {$(
        #[derive(Clone, Debug, PartialEq, Eq)]
        $(#[$meta])*
        pub enum $name {
            $($(#[$variant_meta])* $variant $(($type))? $({ $($field: $field_type),+ })?),+
        }

        impl $crate::xdr::Xdr for $name {
            fn encode(&self, out: &mut $crate::xdr::Encoder) {
                match self {$(
                    Self::$variant $(($crate::xdr::ignoring!($type; value)))? $({ $($field),+ })? => {
                        <u32 as $crate::xdr::Xdr>::encode(&$code, out);
                        $(<$type as $crate::xdr::Xdr>::encode(value, out);)?
                        $($(out.put($field);)+)?
                    }
                )+}
            }

            fn decode(input: &mut $crate::xdr::Decoder) -> Result<Self, $crate::xdr::Error> {
                Ok(match input.get()? {
                    $($code => Self::$variant
                        $((input.get::<$type>()?))? $({ $($field: input.get()?),+ })?,)+
                    other => return Err($crate::xdr::Error::BadValue(other)),
                })
            }
        }
    )+};
}

pub(crate) use {ignoring, xdr_enum, xdr_struct, xdr_union};
