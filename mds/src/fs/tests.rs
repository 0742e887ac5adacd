//! Rules of the namespace.
