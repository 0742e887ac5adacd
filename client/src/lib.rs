//! A pNFS client in user space.
