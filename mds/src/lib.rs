//! Weft's metadata server.
