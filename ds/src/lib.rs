//! Weft's data server.
